//! Whole messages, between the users of two domains.

mod codec;
mod interop;
mod peers;
mod refusals;
mod transport;

use std::sync::LazyLock;

use rand::{SeedableRng, rngs::StdRng};

use super::*;
use crate::keys::{Key, Purpose, UnixMillis, Validity};

const ALICE: &str = "sip:alice@example.org";
const SERVER: &str = "sip:mcptt@example.net";
const GROUP: &str = "sip:fire@example.org";
const DAY: u64 = 86_400_000;
/// The first moment of a key period in both domains.
const NOW: UnixMillis = UnixMillis(20_000 * DAY);
const PURPOSES: [Purpose; 6] = {
    use Purpose::*;
    [Gmk, Pck, Csk, Mkfc, Mscck, Musik]
};

/// A user of its own KMS, with keys for today and for yesterday.
struct Party {
    issued: [UserKeys; 2],
    key_sets: [KeySet; 2],
    domain: Domain,
}

static HANDSET: LazyLock<Party> =
    LazyLock::new(|| Party::new(ALICE, "kms.example.org", UidEncoding::Base64, 1));
static GATEWAY: LazyLock<Party> =
    LazyLock::new(|| Party::new(SERVER, "kms.example.net", UidEncoding::Raw, 2));

impl Party {
    fn new(user: &str, kms_uri: &str, encoding: UidEncoding, seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let master = MasterSecrets::generate(rng);
        let domain = master.domain(kms_uri, KeyPeriods::new(DAY / 1000, 0).unwrap(), encoding);
        let issued = [NOW, UnixMillis(NOW.0 - DAY)]
            .map(|time| master.issue(&domain, user, domain.periods.number_at(time), rng));
        Self {
            key_sets: issued
                .each_ref()
                .map(|keys| KeySet::new(&domain, keys).unwrap()),
            issued,
            domain,
        }
    }

    fn opener<'a>(&'a self, peer: &'a Party) -> Opener<'a> {
        Opener {
            key_sets: &self.key_sets,
            domains: std::slice::from_ref(&peer.domain),
            options: OpenOptions::default(),
        }
    }
}

/// A message from the handset to the gateway, before it is sealed.
struct Draft {
    key: Key,
    parameters: KeyParameters,
    options: SealOptions,
    recipient: &'static str,
    time: UnixMillis,
}

impl Draft {
    fn new(purpose: Purpose) -> Self {
        Self {
            key: generate_key(purpose, &mut rng()),
            parameters: KeyParameters::default(),
            options: SealOptions::default(),
            recipient: SERVER,
            time: NOW,
        }
    }

    fn try_seal(&self) -> Result<Vec<u8>, SealError> {
        let sealer = Sealer {
            sender: &HANDSET.key_sets[usize::from(self.time < NOW)],
            key: &self.key,
            parameters: &self.parameters,
            options: self.options,
        };
        sealer.seal(self.recipient, &GATEWAY.domain, self.time, &mut rng())
    }

    fn seal(&self) -> Vec<u8> {
        self.try_seal().unwrap()
    }
}

static UPLOAD: LazyLock<Vec<u8>> = LazyLock::new(|| Draft::new(Purpose::Csk).seal());

fn rng() -> StdRng {
    StdRng::seed_from_u64(3)
}

fn open(input: &[u8]) -> Result<Opened, OpenError> {
    open_at(input, NOW.0)
}

fn open_at(input: &[u8], now: u64) -> Result<Opened, OpenError> {
    GATEWAY.opener(&HANDSET).open(input, None, UnixMillis(now))
}

fn parse(octets: &[u8]) -> Message {
    SignedMessage::parse(octets).unwrap().message
}

fn with_signature(unsigned: &[u8], covered: &[u8]) -> Vec<u8> {
    let signature = HANDSET.key_sets[0]
        .signer()
        .unwrap()
        .sign(covered, &mut rng());
    [unsigned, &signature.0].concat()
}

/// The CSK upload, changed and then properly signed.
fn upload_with(change: impl FnOnce(&mut Message)) -> Vec<u8> {
    let mut message = parse(&UPLOAD);
    change(&mut message);
    let unsigned = message.unsigned().unwrap();
    with_signature(&unsigned, &unsigned)
}

fn assert_every_octet_counts(message: &[u8], open: impl Fn(&[u8]) -> Result<Opened, OpenError>) {
    assert!(open(message).is_ok());
    for position in 0..message.len() {
        let mut changed = message.to_vec();
        changed[position] ^= 1 << (position % 8);
        assert!(open(&changed).is_err(), "octet {position}");
    }
}
