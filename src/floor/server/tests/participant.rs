//! The machine for each participant (TS 24.380 6.3.5), one test for each transition.

use super::harness::*;

/// B sends media while A has the floor.
fn intruding() -> Call {
    let mut call = Call::taken();
    call.rtp(B);
    call
}

#[test]
fn joiner_is_told_that_the_floor_is_idle() {
    let mut call = Call::idle();
    assert_eq!(call.join(D, |_| ()), "D:Idle");
}

#[test]
fn joiner_is_told_who_talks() {
    let mut call = Call::taken();
    assert_eq!(call.join(D, |_| ()), "D:Taken(A)");
    assert_eq!(call.message(0).sequence(), Some(SequenceNumber(3)));
}

#[test]
fn joiner_with_an_implicit_request_gets_a_free_floor() {
    let mut call = Call::idle();
    assert_eq!(
        call.join(D, |m| m.implicit_request = true),
        "D:Granted [ABC]:Taken(D)"
    );
}

#[test]
fn joiner_with_an_implicit_request_is_queued_or_told_who_talks() {
    let mut call = Call::taken();
    assert_eq!(
        call.join(D, |m| (m.implicit_request, m.priority) = (true, None)),
        "D:Position(1)"
    );
    call.leave(D);
    assert_eq!(
        call.join(D, |m| (m.implicit_request, m.priority, m.queueing) =
            (true, None, false)),
        "D:Taken(A)"
    );
}

#[test]
fn an_update_is_no_implicit_request() {
    let mut call = Call::idle();
    assert_eq!(call.join(A, |m| m.implicit_request = true), "");
}

#[test]
fn idle_request_in_a_broadcast_is_for_the_originator_only() {
    let mut call = Call::with(
        Policy {
            broadcast: true,
            ..Policy::default()
        },
        3,
    );
    call.join(A, |m| m.originator = true);
    assert_eq!(call.request(B, 0), "B:Deny(5)");
    assert_eq!(call.request(A, 0), "A:Granted [BC]:Taken(A)");
    assert_eq!(
        (call.message(1).permission(), call.flags(1)),
        (Some(false), 0x4400)
    );
}

#[test]
fn idle_member_is_sent_deny_taken_idle_and_granted() {
    let mut call = Call::idle();
    call.join(C, |m| m.receive_only = true);
    assert_eq!(call.request(C, 0), "C:Deny(5)");
    assert_eq!(call.request(A, 0), "A:Granted [BC]:Taken(A)");
    call.release(A);
    assert_eq!(call.wait(1000), "[ABC]:Idle");
}

#[test]
fn idle_release_is_answered_with_idle() {
    let mut call = Call::idle();
    assert_eq!(call.release(B), "B:Idle");
    assert_eq!(call.message(0).sequence(), Some(SequenceNumber(2)));
}

#[test]
fn idle_rtp_after_its_own_release_is_revoked() {
    let mut call = Call::taken();
    call.release(A);
    call.wait(200);
    assert_eq!(call.rtp(A), "dropped");
    call.wait(1);
    assert_eq!(call.rtp(A), "dropped A:Revoke(3)");
    assert_eq!(call.wait(1000), "[ABC]:Idle A:Revoke(3)");
}

#[test]
fn taken_rtp_just_after_its_own_release_is_dropped_silently() {
    let mut call = Call::revoking();
    call.release(A);
    call.wait(200);
    assert_eq!(call.rtp(A), "dropped");
    assert_eq!(call.rtp(C), "dropped C:Revoke(3)");
    call.wait(1);
    assert_eq!(call.rtp(A), "dropped A:Revoke(3)");
}

#[test]
fn intruder_rtp_just_after_its_release_starts_no_new_revocation() {
    let mut call = intruding();
    call.release(B);
    assert_eq!(call.rtp(B), "dropped");
    assert_eq!(call.wait(2000), "");
}

#[test]
fn idle_rtp_otherwise_is_dropped_silently() {
    let mut call = Call::taken();
    call.wait(4000);
    assert_eq!(call.rtp(A), "dropped");
    assert_eq!(call.rtp(B), "dropped");
}

#[test]
fn taken_request_is_arbitrated() {
    let mut call = Call::taken();
    assert_eq!(call.request(B, 9), "B:Position(1)");
    assert_eq!(
        call.log.events,
        [Event::Queued {
            member: B,
            position: 1
        }]
    );
}

#[test]
fn taken_release_drops_the_queued_request() {
    let mut call = Call::taken();
    call.request(B, 5);
    assert_eq!(call.release(B), "B:Taken(A)");
    assert_eq!(call.log.events, [Event::Dequeued { member: B }]);
    assert_eq!(call.release(A), "[ABC]:Idle");
}

#[test]
fn taken_queue_position_request_is_answered() {
    let mut call = Call::taken();
    let ask = |call: &mut Call, id| call.send(id, MessageType::QueuePositionRequest, false, &[]);
    assert_eq!(ask(&mut call, B), "B:Position(254)");
    call.request(B, 5);
    call.request(C, 6);
    assert_eq!(ask(&mut call, B), "B:Position(2)");
    assert_eq!(call.message(0).queue_info().unwrap().priority, 5);
    assert_eq!(ask(&mut call, A), "discarded");
}

#[test]
fn taken_rtp_is_revoked() {
    let mut call = Call::taken();
    assert_eq!(call.rtp(B), "dropped B:Revoke(3)");
    assert_eq!(
        call.log.events,
        [Event::Revoked {
            member: B,
            cause: RevokeCause::NoPermission
        }]
    );
}

#[test]
fn taken_member_is_sent_granted_taken_and_idle() {
    let mut call = Call::taken();
    call.request(B, 5);
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
    assert_eq!(call.release(B), "[ABC]:Idle");
}

#[test]
fn permitted_rtp_request_and_release_reach_the_floor() {
    let mut call = Call::taken();
    assert_eq!(call.rtp(A), "forwarded");
    assert_eq!(call.request(A, 5), "A:Granted");
    assert_eq!(
        call.send(A, MessageType::Release, true, &[]),
        "A:Ack [ABC]:Idle"
    );
}

#[test]
fn permitted_member_is_revoked() {
    let mut call = Call::taken();
    assert_eq!(call.order(Server::revoke, A).unwrap(), "A:Revoke(4)");
    assert!(call.server.talkers().all(|talker| talker.revoking));
}

#[test]
fn permitted_member_is_told_when_it_has_lost_the_floor() {
    let mut call = Call::taken();
    call.request(B, 5);
    assert_eq!(call.wait(4000), "B:Granted [AC]:Taken(B)");
    call.rtp(B);
    assert_eq!(call.wait(4000), "[ABC]:Idle");
}

#[test]
fn pending_revoke_rtp_and_release_reach_the_floor_but_a_request_does_not() {
    let mut call = Call::revoking();
    assert_eq!(call.rtp(A), "forwarded");
    assert_eq!(call.request(A, 255), "discarded");
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
}

#[test]
fn pending_revoke_t8_repeats_the_same_revoke() {
    let mut call = Call::revoking();
    assert_eq!(call.wait(999), "");
    assert_eq!(call.wait(1), "A:Revoke(4)");
    assert_eq!(call.log.events, []);
}

#[test]
fn pending_revoke_idle_stops_t8() {
    let mut call = Call::taken();
    call.order(Server::revoke, A).unwrap();
    assert_eq!(
        call.wait(5000),
        "A:Revoke(4) A:Revoke(4) [ABC]:Idle [ABC]:Idle [ABC]:Idle"
    );
}

#[test]
fn intruder_rtp_is_dropped_with_no_further_revoke() {
    assert_eq!(intruding().rtp(B), "dropped");
}

#[test]
fn intruder_t8_repeats_revoke_and_then_gives_up() {
    let mut call = intruding();
    assert_eq!(call.talk(A, 10), ["B:Revoke(3)"; 10].join(" "));
    assert_eq!(call.wait(1000), "B:Taken(A)");
    assert_eq!(call.log.events, [Event::Unresponsive { member: B }]);
    assert_eq!(call.talk(A, 5), "");
}

#[test]
fn intruder_release_stops_t8_and_is_answered_with_the_state() {
    let mut call = intruding();
    call.rtp(C);
    assert_eq!(call.release(B), "B:Taken(A)");
    assert_eq!(call.wait(1000), "C:Revoke(3)");
    call.release(A);
    assert_eq!(call.release(C), "C:Idle");
}

#[test]
fn intruder_still_learns_who_talks() {
    let mut call = intruding();
    assert_eq!(call.release(A), "[ABC]:Idle");
    assert_eq!(call.request(C, 0), "C:Granted [AB]:Taken(C)");
    assert_eq!(call.wait(1000), "B:Revoke(3)");
}

#[test]
fn intruder_may_still_request() {
    let mut call = intruding();
    call.release(A);
    assert_eq!(call.request(B, 0), "B:Granted [AC]:Taken(B)");
    assert_eq!(call.talk(B, 3), "");
}

#[test]
fn leaver_loses_its_request_and_its_id_starts_afresh() {
    let mut call = Call::taken();
    call.request(B, 5);
    call.rtp(B);
    assert_eq!(call.leave(B), "");
    assert_eq!(call.log.events, [Event::Dequeued { member: B }]);
    assert_eq!(call.join(B, |_| ()), "B:Taken(A)");
    assert_eq!(call.wait(4000), "[ABC]:Idle");
}

#[test]
fn a_release_that_asks_for_it_is_acknowledged_first_in_every_state() {
    for (mut call, id) in [
        (Call::idle(), A),
        (Call::taken(), B),
        (Call::taken(), A),
        (Call::revoking(), A),
        (intruding(), B),
    ] {
        call.send(id, MessageType::Release, true, &[]);
        assert_eq!(
            call.log.messages[0].2,
            ack(Source::Controlling, MessageType::Release)
        );
    }
}

#[test]
fn strangers_and_server_messages_are_discarded() {
    let mut call = Call::taken();
    let stranger = MemberId(u32::MAX);
    assert_eq!(call.join(stranger, |_| ()), "");
    assert_eq!(call.request(stranger, 0), "discarded");
    assert_eq!(call.rtp(stranger), "dropped");
    assert_eq!(call.leave(stranger), "");
    assert_eq!(
        call.send(
            B,
            MessageType::Idle,
            true,
            &[Field::Sequence(SequenceNumber(9))]
        ),
        "discarded"
    );
}
