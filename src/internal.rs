//! What the binary, the tests, the benchmarks and the fuzz targets use. It is no stable interface.

pub mod api {
    pub use crate::api::*;
}

pub mod cli {
    pub use crate::cli::*;
}

pub mod client {
    pub use crate::client::*;
}

pub mod cluster {
    pub use crate::cluster::*;
}

pub mod config {
    pub use crate::config::*;
}

pub mod control {
    pub use crate::control::*;
}

pub mod daemon {
    pub use crate::daemon::*;
}

pub mod floor {
    pub use crate::floor::{frame, mcpt};

    pub mod server {
        pub use crate::floor::server::Urgency;
    }
}

pub mod inspect {
    pub use crate::inspect::*;
}

pub mod key_distribution {
    pub use crate::key_distribution::*;
}

pub mod keys {
    pub use crate::keys::*;
}

pub mod kms {
    pub use crate::kms::*;
}

pub mod lab {
    pub use crate::lab::*;
}

pub mod mbms {
    pub mod mb2u {
        pub use crate::mbms::mb2u::InnerPacket;
    }
}

pub mod media {
    pub use crate::media::*;
}

pub mod mikey {
    use rand::CryptoRng;

    use crate::keys::{CsbId, Key, UnixMillis};
    pub use crate::mikey::{message::SignedMessage, *};

    /// Signs `message`, and returns whether the key set could.
    pub fn sign(keys: &KeySet, message: &[u8], rng: &mut impl CryptoRng) -> bool {
        let signature = keys.signer().map(|signer| signer.sign(message, rng));
        std::hint::black_box(signature).is_some()
    }

    pub fn verify(domain: &Domain, signer: Uid, signed: &SignedMessage) -> bool {
        domain
            .pub_auth_key
            .verify(&signer.0, signed.covered, &signed.signature)
    }

    pub fn unprotect_parameters(
        data: &[u8],
        key: &Key,
        csb: CsbId,
    ) -> Result<KeyParameters, OpenError> {
        KeyParameters::unprotect(data, key, csb)
    }

    pub fn replay_tag(
        signed: &[u8],
        sent_at: UnixMillis,
        acceptable_until: Option<UnixMillis>,
    ) -> ReplayTag {
        ReplayTag::new(signed, sent_at, acceptable_until)
    }
}

pub mod net {
    pub use crate::net::*;
}

pub mod srtp {
    pub use crate::srtp::{
        index::SendIndex,
        replay::WindowSize,
        session::SessionKey,
        stream_table::{MAX_HISTORY, Spares, SsrcUse, StreamLease, StreamTable, Traffic},
        types::{PacketBuffer, PacketIndex, Roc, SrtcpIndex},
        *,
    };

    pub mod rtcp {
        pub use crate::srtp::rtcp::{Sealed, is_rtcp, protect, sender};
    }

    pub mod rtp {
        pub use crate::srtp::rtp::{Header, Layout, Sealed, protect};
    }
}

pub mod store {
    pub use crate::store::*;
}

pub mod telemetry {
    pub use crate::telemetry::*;
}

pub mod text {
    pub use crate::text::*;
}

pub mod tls {
    pub use crate::tls::*;
}

pub mod xmlsec {
    pub use crate::xmlsec::{
        Body, Element, Error, Selection, TrustedSigners, WorkingKey, Xpk, parse, sign_document,
        standalone,
    };
}
