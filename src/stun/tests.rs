//! The samples of RFC 5769, and what must be refused.

use super::*;

const PASSWORD: &[u8] = b"VOkJxbRl1RmTxUk/WvJxBt";
const REQUEST: &str = "000100582112a442b7e7a701bc34d686fa87dfae802200105354554e207465737420636c69656e74\
                       002400046e0001ff80290008932ff9b151263b36000600096576746a3a68367659202020\
                       000800149aeaa70cbfd8cb56781ef2b5b2d3f249c1b571a280280004e57a3bcf";
const IPV4_RESPONSE: &str = "0101003c2112a442b7e7a701bc34d686fa87dfae8022000b7465737420766563746f7220\
                             002000080001a147e112a643000800142b91f599fd9e90c38c7489f92af9ba53f06be7d7\
                             80280004c07d4c96";
const IPV6_RESPONSE: &str = "010100482112a442b7e7a701bc34d686fa87dfae8022000b7465737420766563746f7220\
                             002000140002a1470113a9faa5d3f179bc25f4b5bed2b9d9\
                             00080014a382954e4be67bf11784c97c8292c275bfe3ed4180280004c8fb0b4c";

#[test]
fn reads_the_sample_request() {
    let octets = hex::decode(REQUEST).unwrap();
    let message = Message::parse(&octets).unwrap();
    assert_eq!(message.ufrags(), Some(("evtj", "h6vY")));
    let priority = message.find(AttributeType::PRIORITY).unwrap();
    assert_eq!(priority.as_u32(), Some(0x6e00_01ff));
    assert!(message.authenticate(PASSWORD).is_some());
    assert_eq!(message.authenticate(b"another password"), None);
}

#[test]
fn reads_and_writes_the_sample_addresses() {
    for (sample, address) in [
        (IPV4_RESPONSE, "192.0.2.1:32853"),
        (
            IPV6_RESPONSE,
            "[2001:db8:1234:5678:11:2233:4455:6677]:32853",
        ),
    ] {
        let octets = hex::decode(sample).unwrap();
        let sample = Message::parse(&octets).unwrap();
        let address = address.parse().unwrap();
        let mapped = sample.find(AttributeType::XOR_MAPPED_ADDRESS).unwrap();
        assert_eq!(mapped.as_address(sample.transaction), Some(address));
        assert!(sample.authenticate(PASSWORD).is_some());
        assert_eq!(sample.ufrags(), None);

        let writer = Writer::new(Class::Success, sample.transaction).mapped_address(address);
        let written = writer.finish(PASSWORD).unwrap();
        let written = Message::parse(&written).unwrap();
        assert_eq!(written.class(), Class::Success);
        assert_eq!(written.find(mapped.kind).unwrap().value, mapped.value);
        assert!(written.authenticate(PASSWORD).is_some());
    }
}

#[test]
fn no_changed_or_shortened_request_is_authentic() {
    let octets = hex::decode(REQUEST).unwrap();
    let is_authentic =
        |octets: &[u8]| Message::parse(octets).is_ok_and(|it| it.authenticate(PASSWORD).is_some());
    for position in 0..octets.len() {
        let mut changed = octets.clone();
        changed[position] ^= 1;
        // With another type, the fingerprint is an attribute that does not count.
        let is_fingerprint_type = (octets.len() - 8..octets.len() - 6).contains(&position);
        assert_eq!(is_authentic(&changed), is_fingerprint_type, "{position}");
        assert!(!is_authentic(&octets[..position]), "{position}");
    }
}

#[test]
fn an_attribute_after_the_integrity_does_not_count() {
    let mut octets = hex::decode(REQUEST).unwrap();
    octets.truncate(octets.len() - 8);
    octets.extend([0x00, 0x25, 0, 0]);
    octets[3] -= 4;
    let message = Message::parse(&octets).unwrap();
    assert!(message.authenticate(PASSWORD).is_some());
    assert_eq!(message.find(AttributeType::USE_CANDIDATE), None);
}

#[test]
fn a_message_that_is_too_long_is_not_written() {
    let write = |len| {
        let writer = Writer::new(Class::Request, TransactionId([0; 12]));
        let writer = writer.attribute(AttributeType::SOFTWARE, &vec![0; len]);
        writer.finish(PASSWORD).map(|message| message.len())
    };
    assert_eq!([write(492), write(493)], [Some(548), None]);
}

#[test]
fn credentials_are_stored_whole_and_not_shown() {
    let credentials = Credentials::random();
    assert_ne!(credentials, Credentials::random());
    let stored = serde_json::to_string(&credentials).unwrap();
    assert_eq!(
        serde_json::from_str(&stored).ok(),
        Some(credentials.clone())
    );
    assert!(!format!("{credentials:?}").contains(credentials.pwd.expose()));
}
