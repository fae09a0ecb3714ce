//! Another server's messages, rewritten for a Release 13 client.

use super::*;

fn rewritten(packet: &[u8]) -> Option<Encoded> {
    let message = decode(packet).unwrap();
    let mut result = None;
    let allocations = allocation_counter::measure(|| result = message.for_release13());
    assert_eq!(allocations.count_total, 0);
    result
}

#[test]
fn later_and_unknown_fields_go_and_the_header_stays() {
    let kept: [(u8, &[u8]); 3] = [
        (4, ALICE.as_bytes()),
        (8, &[0, 9]),
        (14, &[1, 2, 3, 4, 0, 0]),
    ];
    let later: [(u8, &[u8]); 4] = [
        (15, &[0]),
        (16, &[1, 0, 0, 1, 2, 3, 4]),
        (19, &[0]),
        (200, &[1]),
    ];
    let taken = raw(0x12, &[&later[..], &kept].concat());
    assert_eq!(rewritten(&taken), Some(raw(0x12, &kept)));
}

#[test]
fn a_refusal_keeps_its_code_and_its_own_phrase() {
    for subtype in [3, 6] {
        let cause: (u8, &[u8]) = (2, b"\0\x63busy");
        let refusal = raw(subtype, &[cause, (13, &[0x80, 0])]);
        assert_eq!(rewritten(&refusal), Some(raw(subtype, &[cause])));
    }
}

#[test]
fn later_messages_are_dropped_but_for_a_cancellation() {
    assert_eq!(rewritten(&raw(15, &[(6, BOB.as_bytes())])), None);
    assert_eq!(rewritten(&raw(14, &[(21, &[0, 1]), (23, &[0, 0])])), None);
    assert_eq!(
        rewritten(&raw(14, &[(21, &[0, 2]), (6, BOB.as_bytes())])),
        Some(raw(3, &[(2, b"\0\xffQueued request cancelled")]))
    );
}
