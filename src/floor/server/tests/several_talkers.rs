//! Dual floor (TS 24.380 6.3.6) and multi-talker (6.3.4.4.7a) calls.

use super::harness::*;

/// B overrides A.
fn overridden() -> Call {
    let mut call = Call::with(talkers(Talkers::Dual), 4);
    call.request(A, 0);
    call.request(B, 200);
    call
}

/// A and B fill both places.
fn full() -> Call {
    let mut call = Call::with(talkers(Talkers::Multi(2)), 4);
    call.request(A, 9);
    call.request(B, 5);
    call
}

#[test]
fn dual_grants_a_preemptive_request_beside_the_talker() {
    let mut call = overridden();
    assert_eq!(call.transcript(), "B:Granted [ACD]:Taken(B)");
    assert_eq!((call.flags(0), call.flags(1)), (0x8600, 0x8600));
    assert_eq!(call.rtp(A), "forwarded");
    assert_eq!(call.rtp(B), "forwarded");
    assert_eq!(call.request(C, 255), "C:Position(1)");
}

#[test]
fn dual_has_no_second_place_for_an_ordinary_request() {
    let mut call = Call::with(talkers(Talkers::Dual), 2);
    call.request(A, 0);
    assert_eq!(call.request(B, 199), "B:Position(1)");
}

#[test]
fn dual_override_ends_with_a_flagged_idle_then_taken() {
    let mut call = overridden();
    assert_eq!(call.release(B), "[ABCD]:Idle [BCD]:Taken(A)");
    assert_eq!((call.flags(0), call.flags(1)), (0x8600, 0x8400));
    assert!(!call.log.events.contains(&Event::Idle));
}

#[test]
fn dual_overrider_becomes_the_ordinary_talker() {
    let mut call = overridden();
    assert_eq!(call.release(A), "[ABCD]:Idle [ACD]:Taken(B)");
    assert_eq!((call.flags(0), call.flags(1)), (0x8400, 0x8400));
    assert!(!call.log.events.contains(&Event::Idle));
    assert_eq!(call.rtp(B), "forwarded");
    assert_eq!(call.release(B), "[ABCD]:Idle");
    assert_eq!(call.flags(0), 0x8400);
}

#[test]
fn dual_overrider_has_its_own_timers() {
    assert_eq!(overridden().talk(A, 4), "[ABCD]:Idle [BCD]:Taken(A)");
    let mut call = overridden();
    call.talk(B, 3);
    for _ in 0..8 {
        call.rtp(A);
        call.talk(B, 3);
    }
    call.rtp(A);
    assert_eq!(call.talk(B, 3), "B:Revoke(2)");
    assert_eq!(call.flags(0), 0x8600);
}

#[test]
fn dual_emergency_displaces_the_lower_talker_and_overrides_the_other() {
    let mut call = overridden();
    assert_eq!(
        call.urgent(C, FloorIndicator::EMERGENCY),
        "C:Position(1) A:Revoke(4)"
    );
    assert_eq!(
        call.release(A),
        "[ABCD]:Idle [ACD]:Taken(B) C:Granted [ABD]:Taken(C)"
    );
}

#[test]
fn multi_grants_up_to_the_limit_and_lists_the_talkers() {
    let mut call = full();
    assert_eq!(call.transcript(), "B:Granted [ACD]:Taken(B)");
    assert_eq!((call.flags(0), call.flags(1)), (0x8480, 0x8480));
    assert_eq!(
        call.message(1).granted_users(),
        Some(List::new(&["A", "B"]))
    );
    assert_eq!(
        call.message(1).ssrcs(),
        Some(List::new(&[allotted(A), allotted(B)]))
    );
    assert_eq!(call.request(C, 199), "C:Position(1)");
}

#[test]
fn multi_list_of_ssrcs_can_be_left_out() {
    let mut call = Call::with(
        Policy {
            list_of_ssrcs: false,
            ..talkers(Talkers::Multi(2))
        },
        2,
    );
    call.request(A, 0);
    assert_eq!(call.message(1).ssrcs(), None);
}

#[test]
fn multi_each_preemptive_request_revokes_the_lowest_talker() {
    let mut call = full();
    assert_eq!(call.request(C, 200), "C:Position(1) B:Revoke(4)");
    assert_eq!(
        call.urgent(D, FloorIndicator::EMERGENCY),
        "D:Position(1) A:Revoke(4)"
    );
    assert_eq!(
        call.release(B),
        "[ABCD]:ReleaseMultiTalker(B) D:Granted [ABC]:Taken(D)"
    );
}

#[test]
fn multi_is_idle_only_after_the_last_talker() {
    let mut call = full();
    assert_eq!(call.talk(A, 4), "[ABCD]:ReleaseMultiTalker(B)");
    assert_eq!(call.message(0).audio_ssrc(), Some(allotted(B)));
    assert_eq!(call.release(A), "[ABCD]:ReleaseMultiTalker(A) [ABCD]:Idle");
}
