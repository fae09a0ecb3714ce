//! What the binary, the tests, the benchmarks and the fuzz targets use. It is no stable interface.

pub use crate::{
    api, cli, client, cluster, config, control, daemon, floor, inspect, key_distribution, keys,
    kms, lab, mbms, media, mikey, net, srtp, store, telemetry, text, tls, xmlsec,
};
