//! A request while another has the floor (TS 24.380 6.3.5.4.4).

use super::harness::*;

#[test]
fn a_member_that_may_not_talk_is_denied_whatever_its_priority() {
    let mut call = Call::taken();
    call.join(B, |m| m.receive_only = true);
    assert_eq!(call.request(B, 255), "B:Deny(5)");
}

#[test]
fn audio_cut_in_takes_the_floor_at_once() {
    let mut call = Call::with(
        Policy {
            audio_cut_in: true,
            ..Policy::default()
        },
        3,
    );
    call.request(A, 255);
    assert_eq!(
        (call.message(0).priority(), call.flags(0)),
        (Some(0), 0x8000)
    );
    assert_eq!(call.request(B, 0), "A:Revoke(4) B:Granted [AC]:Taken(B)");
    assert!(!call.server.is_talker(A));
}

#[test]
fn preemption_needs_no_queueing() {
    let mut call = Call::taken();
    call.join(B, |m| m.queueing = false);
    assert_eq!(call.request(B, 200), "A:Revoke(4)");
    assert_eq!(call.request(B, 200), "");
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
}

#[test]
fn a_preemptive_talker_is_not_preempted_by_a_higher_number() {
    let mut call = Call::idle();
    call.request(A, 200);
    assert_eq!(call.request(B, 255), "B:Position(1)");
}

#[test]
fn only_one_preemptive_request_waits_for_a_talker() {
    let mut call = Call::revoking();
    call.join(C, |m| m.queueing = false);
    assert_eq!(call.request(C, 255), "C:Deny(1)");
}

#[test]
fn without_queueing_the_request_is_denied() {
    let mut call = Call::taken();
    call.join(B, |m| m.queueing = false);
    assert_eq!(call.request(B, 199), "B:Deny(1)");
}

#[test]
fn a_repeated_request_keeps_its_place() {
    let mut call = Call::taken();
    call.request(B, 5);
    call.request(C, 5);
    assert_eq!(call.request(B, 5), "B:Position(1)");
    assert_eq!(call.log.events, []);
}

#[test]
fn a_full_queue_denies_all_but_preemption() {
    let mut call = Call::with(
        Policy {
            queue_limit: 1,
            ..Policy::default()
        },
        3,
    );
    call.request(A, 0);
    call.request(B, 0);
    assert_eq!(call.request(C, 199), "C:Deny(7)");
    assert_eq!(call.request(B, 1), "B:Position(1)");
    assert_eq!(call.request(C, 200), "C:Position(1) A:Revoke(4)");
}

#[test]
fn a_request_goes_behind_those_of_equal_or_higher_priority() {
    let mut call = Call::with(Policy::default(), 4);
    call.request(A, 0);
    call.request(B, 3);
    call.request(C, 9);
    assert_eq!(call.request(D, 9), "D:Position(2)");
    assert_eq!(call.queue(), "CDB");
    assert_eq!(call.request(C, 3), "C:Position(3)");
    assert_eq!(call.queue(), "DBC");
}

#[test]
fn the_queue_never_outgrows_its_numbers() {
    let mut call = Call::with(
        Policy {
            queue_limit: 255,
            ..Policy::default()
        },
        256,
    );
    for id in 0..=253 {
        call.request(MemberId(id), 0);
    }
    assert_eq!(
        call.message(0).queue_info().unwrap().position,
        QueuePosition::LAST
    );
    call.request(MemberId(254), 0);
    assert_eq!(call.message(0).deny_cause(), Some(DenyCause::QueueFull));
    call.request(MemberId(255), 200);
    assert!(call.log.events.contains(&Event::Dequeued {
        member: MemberId(253)
    }));
    assert_eq!(call.server.queue_len(), 253);
}

#[test]
fn priority_is_the_lower_of_asked_and_negotiated_or_else_the_default() {
    for (asked, negotiated, granted) in [
        (Some(9), Some(7), 7),
        (Some(5), Some(7), 5),
        (None, Some(7), 3),
        (None, Some(2), 2),
        (Some(9), None, 3),
    ] {
        let mut call = Call::with(
            Policy {
                default_priority: 3,
                ..Policy::default()
            },
            2,
        );
        call.join(A, |m| m.priority = negotiated);
        call.send(
            A,
            MessageType::Request,
            false,
            asked.map(Field::Priority).as_slice(),
        );
        assert_eq!(call.message(0).priority(), Some(granted));
    }
}

#[test]
fn emergency_preempts_imminent_peril_which_preempts_any_priority() {
    let mut call = Call::idle();
    call.request(A, 255);
    assert_eq!(
        call.urgent(B, FloorIndicator::IMMINENT_PERIL),
        "B:Position(1) A:Revoke(4)"
    );
    call.release(A);
    assert_eq!(call.flags(1), 0x0c00);
    assert_eq!(
        call.urgent(C, FloorIndicator::EMERGENCY),
        "C:Position(1) B:Revoke(4)"
    );
    call.release(B);
    assert_eq!(call.flags(1), 0x1400);
}

#[test]
fn emergency_passes_a_lesser_preemptive_request() {
    let mut call = Call::taken();
    call.join(B, |m| m.queueing = false);
    call.join(C, |m| m.queueing = false);
    call.request(B, 255);
    assert_eq!(call.urgent(C, FloorIndicator::EMERGENCY), "B:Deny(1)");
    assert_eq!(call.release(A), "C:Granted [AB]:Taken(C)");
}

#[test]
fn urgency_flags_count_only_with_permission() {
    let mut call = Call::taken();
    call.join(B, |m| m.may_raise_urgency = false);
    assert_eq!(call.urgent(B, FloorIndicator::EMERGENCY), "B:Position(1)");
}

#[test]
fn a_talker_can_raise_its_own_urgency() {
    let mut call = Call::taken();
    assert_eq!(
        call.urgent(A, FloorIndicator::EMERGENCY),
        "A:Granted [BC]:Taken(A)"
    );
    assert_eq!(call.request(B, 255), "B:Position(1)");
}

#[test]
fn without_grace_preemption_is_immediate() {
    let timers = Timers {
        t3: Duration::ZERO,
        ..Timers::default()
    };
    let mut call = Call::with(
        Policy {
            timers,
            ..Policy::default()
        },
        2,
    );
    call.request(A, 0);
    assert_eq!(
        call.request(B, 200),
        "B:Position(1) A:Revoke(4) B:Granted [A]:Taken(B)"
    );
}
