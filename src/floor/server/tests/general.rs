//! The general machine (TS 24.380 6.3.4), one test for each transition.

use super::harness::*;

fn released(member: MemberId, why: ReleaseReason) -> Event {
    Event::Released { member, why }
}

#[test]
fn start_with_an_implicit_request_waits_for_a_second_member() {
    let mut call = Call::empty(Policy::default());
    assert_eq!(call.join(A, |m| m.implicit_request = true), "");
    assert_eq!(call.join(B, |_| ()), "A:Granted [B]:Taken(A)");
    assert_eq!(call.message(0).priority(), Some(255));
}

#[test]
fn start_with_the_grant_in_the_answer_repeats_granted_until_voice_comes() {
    let mut call = Call::empty(Policy::default());
    call.join(A, |m| {
        (m.implicit_request, m.granted_in_answer) = (true, true)
    });
    assert_eq!(call.join(B, |_| ()), "A:Granted [B]:Taken(A)");
    assert_eq!(call.wait(1000), "A:Granted");
    assert_eq!(call.rtp(A), "forwarded");
    assert_eq!(call.wait(2000), "");
}

#[test]
fn start_without_a_request_is_idle() {
    let call = Call::idle();
    assert_eq!(call.transcript(), "A:Idle B:Idle C:Idle");
    assert_eq!(call.server.sequence(), SequenceNumber(1));
}

#[test]
fn idle_request_of_the_only_member_is_denied() {
    let mut call = Call::with(Policy::default(), 1);
    assert_eq!(call.request(A, 0), "A:Deny(3)");
    assert_eq!(
        call.log.events,
        [Event::Denied {
            member: A,
            cause: DenyCause::OnlyParticipant
        }]
    );
}

#[test]
fn idle_request_of_a_receive_only_member_is_denied() {
    let mut call = Call::idle();
    call.join(A, |m| m.receive_only = true);
    assert_eq!(call.request(A, 0), "A:Deny(5)");
}

#[test]
fn idle_request_is_granted_and_stops_t7_and_t4() {
    let mut call = Call::taken();
    call.release(A);
    assert_eq!(call.request(B, 7), "B:Granted [AC]:Taken(B)");
    assert_eq!(
        call.log.events,
        [Event::Granted {
            member: B,
            priority: 7,
            from_queue: false
        }]
    );
    assert_eq!(call.message(0).duration(), Some(30));
    assert_eq!(call.message(1).permission(), Some(true));
    assert_eq!(call.message(1).sequence(), Some(SequenceNumber(4)));
    assert_eq!(call.wait(3000), "");
    assert_eq!(call.talk(B, 29), "");
    assert_eq!(call.log.events, []);
}

#[test]
fn idle_t7_repeats_idle_with_new_numbers_up_to_c7() {
    let mut call = Call::taken();
    call.release(A);
    assert_eq!(call.wait(999), "");
    assert_eq!(call.wait(20_000), ["[ABC]:Idle"; 9].join(" "));
    assert_eq!(call.message(8).sequence(), Some(SequenceNumber(12)));
}

#[test]
fn idle_t4_reports_inactivity_and_restarts() {
    let mut call = Call::idle();
    for _ in 0..2 {
        call.wait(29_999);
        assert_eq!(call.log.events, []);
        call.wait(1);
        assert_eq!(call.log.events, [Event::Inactive]);
    }
}

#[test]
fn taken_rtp_is_forwarded_restarts_t1_and_stops_t20() {
    let mut call = Call::taken();
    call.request(B, 5);
    call.release(A);
    assert_eq!(call.rtp(B), "forwarded");
    assert_eq!(call.talk(B, 10), "");
}

#[test]
fn taken_release_makes_the_floor_idle() {
    let mut call = Call::taken();
    assert_eq!(call.release(A), "[ABC]:Idle");
    assert_eq!(
        call.log.events,
        [released(A, ReleaseReason::Released), Event::Idle]
    );
}

#[test]
fn taken_release_hands_over_to_the_queue_with_no_idle() {
    let mut call = Call::taken();
    call.request(B, 5);
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
    assert_eq!(
        call.log.events[1..],
        [Event::Granted {
            member: B,
            priority: 5,
            from_queue: true
        }]
    );
}

#[test]
fn taken_t1_makes_the_floor_idle() {
    let mut call = Call::taken();
    assert_eq!(call.wait(3999), "");
    assert_eq!(call.wait(1), "[ABC]:Idle");
    assert_eq!(call.log.events[0], released(A, ReleaseReason::Silence));
}

#[test]
fn taken_t2_counts_from_the_first_packet_and_revokes() {
    let mut call = Call::taken();
    call.wait(3000);
    assert_eq!(call.talk(A, 29), "");
    assert_eq!(call.wait(999), "");
    assert_eq!(call.wait(1), "A:Revoke(2)");
}

#[test]
fn taken_preemptive_request_revokes_and_heads_the_queue() {
    let mut call = Call::taken();
    call.request(C, 199);
    assert_eq!(call.request(B, 200), "B:Position(1) A:Revoke(4)");
    assert_eq!(call.queue(), "BC");
}

#[test]
fn taken_preemption_stops_t1_and_t2() {
    let mut call = Call::taken();
    call.talk(A, 26);
    call.wait(3500);
    call.request(B, 200);
    assert_eq!(call.wait(2999), "A:Revoke(4) A:Revoke(4)");
}

#[test]
fn taken_request_of_the_talker_is_granted_what_is_left_of_t2() {
    let mut call = Call::taken();
    call.talk(A, 12);
    assert_eq!(call.request(A, 5), "A:Granted");
    assert_eq!(call.message(0).duration(), Some(18));
    assert_eq!(call.log.events, []);
}

#[test]
fn taken_t20_repeats_granted_up_to_c20_and_leaves_the_rest_to_t1() {
    let mut call = Call::taken();
    call.request(B, 5);
    call.release(A);
    assert_eq!(call.wait(3999), "B:Granted B:Granted");
    assert_eq!(call.wait(1), "[ABC]:Idle");
}

#[test]
fn taken_talker_leaves() {
    let mut call = Call::taken();
    assert_eq!(call.leave(A), "[BC]:Idle");
    assert_eq!(
        call.log.events,
        [released(A, ReleaseReason::Left), Event::Idle]
    );
}

#[test]
fn pending_revoke_rtp_is_forwarded_but_does_not_extend_t3() {
    let mut call = Call::revoking();
    call.wait(2999);
    assert_eq!(call.rtp(A), "forwarded");
    assert_eq!(call.wait(1), "B:Granted [AC]:Taken(B)");
}

#[test]
fn pending_revoke_release_hands_over() {
    let mut call = Call::revoking();
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
}

#[test]
fn pending_revoke_t3_ends_the_burst() {
    let mut call = Call::revoking();
    assert_eq!(
        call.wait(3000),
        "A:Revoke(4) A:Revoke(4) B:Granted [AC]:Taken(B)"
    );
    assert_eq!(call.log.events[0], released(A, ReleaseReason::Revoked));
}

#[test]
fn pending_revoke_t1_ends_the_burst() {
    let timers = Timers {
        t1: Duration::from_millis(500),
        ..Timers::default()
    };
    let mut call = Call::with(
        Policy {
            timers,
            ..Policy::default()
        },
        3,
    );
    call.request(A, 0);
    call.request(B, 200);
    call.rtp(A);
    assert_eq!(call.wait(500), "B:Granted [AC]:Taken(B)");
}

#[test]
fn pending_revoke_talker_leaves() {
    let mut call = Call::revoking();
    assert_eq!(call.leave(A), "B:Granted [C]:Taken(B)");
}

#[test]
fn call_release_stops_messages_media_and_timers() {
    let mut call = Call::revoking();
    call.server.release();
    assert_eq!(call.rtp(A), "dropped");
    assert_eq!(call.release(A), "discarded");
    assert_eq!(call.join(D, |_| ()), "");
    assert_eq!(call.leave(A), "");
    assert_eq!(call.server.next_deadline(), None);
}

#[test]
fn call_release_frees_the_members() {
    let mut call = Call::idle();
    let user: std::sync::Arc<str> = "D".into();
    call.join(D, |m| m.user = Some(user.clone()));
    call.server.release();
    assert_eq!(std::sync::Arc::strong_count(&user), 1);
}
