//! What key transport costs. `scripts/interop-mikey.sh speed` compares it with wolfSSL.

use std::slice;

use criterion::{Criterion, criterion_group, criterion_main};
use mcx_gateway::internal::{
    keys::{Purpose, UnixMillis},
    mikey::{
        KeyParameters, KeyPeriods, KeySet, MasterSecrets, Opener, Sealer, SignedMessage,
        UidEncoding, generate_key, sign, verify,
    },
};

const NOW: UnixMillis = UnixMillis(1_800_000_000_000);

fn key_transport(criterion: &mut Criterion) {
    let rng = &mut rand::rng();
    let master = MasterSecrets::generate(rng);
    let periods = KeyPeriods::new(2_592_000, 0).unwrap();
    let domain = master.domain("kms.example.org", periods, UidEncoding::Raw);
    let issued = ["sip:alice@example.org", "sip:mcptt@example.org"]
        .map(|user| master.issue(&domain, user, periods.number_at(NOW), rng));
    let [handset, server] = issued
        .each_ref()
        .map(|keys| KeySet::new(&domain, keys).unwrap());
    let key = generate_key(Purpose::Csk, rng);
    let parameters = KeyParameters::default();
    let sealer = Sealer::new(&handset, &key, &parameters);
    let opener = Opener::new(slice::from_ref(&server), slice::from_ref(&domain));
    let upload = sealer.seal(server.user(), &domain, NOW, rng).unwrap();
    let signed = SignedMessage::parse(&upload).unwrap();
    let uid = handset.uid();

    let mut group = criterion.benchmark_group("mikey");
    group.bench_function("open a CSK upload", |bencher| {
        bencher.iter(|| opener.open(&upload, None, NOW).unwrap());
    });
    group.bench_function("seal", |bencher| {
        bencher.iter(|| sealer.seal(server.user(), &domain, NOW, rng).unwrap());
    });
    group.bench_function("sign", |bencher| {
        bencher.iter(|| assert!(sign(&handset, signed.covered, rng)));
    });
    group.bench_function("verify", |bencher| {
        bencher.iter(|| assert!(verify(&domain, uid, &signed)));
    });
    group.bench_function("validate a key set", |bencher| {
        bencher.iter(|| KeySet::new(&domain, &issued[0]).unwrap());
    });
    group.finish();
}

criterion_group!(benches, key_transport);
criterion_main!(benches);
