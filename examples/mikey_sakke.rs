//! Alice sends Bob the key of a private call (PCK), knowing only his URI and their KMS.

use std::{
    error::Error,
    time::{SystemTime, UNIX_EPOCH},
};

use mcx_gateway::{
    keys::{Purpose, UnixMillis},
    mikey::{
        KeyParameters, KeyPeriods, KeySet, MasterSecrets, Opener, Sealer, UidEncoding, encoding,
        generate_key,
    },
};

const ALICE: &str = "sip:alice@example.org";
const BOB: &str = "sip:bob@example.org";
const THIRTY_DAYS: u64 = 30 * 86_400;

fn main() -> Result<(), Box<dyn Error>> {
    let rng = &mut rand::rng();
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH)?;
    let now = UnixMillis(since_1970.as_millis().try_into()?);

    // The KMS publishes its domain, and issues each user's keys for the present key period.
    let kms = MasterSecrets::generate(rng);
    let periods = KeyPeriods::new(THIRTY_DAYS, 0)?;
    let domain = kms.domain("kms.example.org", periods, UidEncoding::Raw);
    let period = periods.number_at(now);
    let alice = KeySet::new(&domain, &kms.issue(&domain, ALICE, period, rng))?;
    let bob = KeySet::new(&domain, &kms.issue(&domain, BOB, period, rng))?;

    // Alice puts the message into her SDP offer.
    let pck = generate_key(Purpose::Pck, rng);
    let parameters = KeyParameters::default();
    let message = Sealer::new(&alice, &pck, &parameters).seal(BOB, &domain, now, rng)?;
    let attribute = encoding::to_sdp(&message);
    println!("{attribute:.60}...");

    let key_sets = [bob];
    let trusted = [domain];
    let opened = Opener::new(&key_sets, &trusted).open(attribute.as_bytes(), Some(ALICE), now)?;
    println!(
        "{} got a {} from {}",
        opened.recipient, opened.key.purpose, opened.sender
    );
    println!("both hold the same key: {}", opened.key == pck);
    Ok(())
}
