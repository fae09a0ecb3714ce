use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// Small numbers are the counts, lengths and types that lead deepest into the parser.
fn octet() -> impl Strategy<Value = u8> {
    prop_oneof![3 => 0u8..4, 1 => 0u8..27, 1 => any::<u8>()]
}

fn field() -> impl Strategy<Value = (u8, Vec<u8>)> {
    let id = prop_oneof![6 => 0u8..26, 1 => 100u8..118, 1 => any::<u8>()];
    (id, prop_oneof![vec(octet(), 2), vec(octet(), 0..16)])
}

/// Whatever decodes must encode, and then decode to the same.
fn survives(packet: &[u8]) -> Result<(), TestCaseError> {
    let Some(Ok(message)) = App::parse(packet).map(Message::decode) else {
        return Ok(());
    };
    let fields: Vec<_> = message.fields().collect();
    let again = encode(message.kind, message.ack_required, message.ssrc, &fields)?;
    prop_assert_eq!(decode(&again)?.fields().collect::<Vec<_>>(), fields);
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(24380),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_body_is_refused_or_round_trips(first in 0x80u8..0xc0, body in vec(octet(), 0..48)) {
        survives(&[&[first], &raw(0, &[])[1..], &body].concat())?;
    }

    #[test]
    fn any_fields_are_refused_or_round_trip(subtype in 0u8..16, fields in vec(field(), 0..8)) {
        let fields: Vec<_> = fields.iter().map(|(id, value)| (*id, &value[..])).collect();
        survives(&raw(subtype, &fields))?;
    }
}
