//! Dispatchers, orders and live changes.

use super::harness::*;

fn cancel(call: &mut Call, from: MemberId, users: Option<&[&str]>) -> String {
    let mut fields = vec![Field::QueuePurpose(QueuePurpose::CancelRequest)];
    fields.extend(users.map(|users| Field::QueuedUsers(List::new(users))));
    call.send(from, MessageType::QueuedRequests, false, &fields)
}

/// A talks, B and C wait, and D is a dispatcher.
fn dispatched() -> Call {
    let mut call = Call::taken();
    call.join(D, |m| m.dispatcher = true);
    call.request(B, 5);
    call.request(C, 5);
    call
}

#[test]
fn a_dispatcher_cancels_listed_requests() {
    let mut call = dispatched();
    assert_eq!(cancel(&mut call, D, Some(&["A"])), "D:QueuedRequests(3)");
    assert_eq!(
        cancel(&mut call, D, Some(&["B", "A"])),
        "B:QueuedRequests(D) D:QueuedRequests(5)"
    );
    assert_eq!(call.message(1).queued_users(), Some(List::new(&["A"])));
    assert_eq!(
        call.message(0).queue_purpose(),
        Some(QueuePurpose::CancelNotification)
    );
    assert_eq!(
        cancel(&mut call, D, Some(&["C"])),
        "C:QueuedRequests(D) D:QueuedRequests(0)"
    );
    assert_eq!(call.message(1).queued_users(), None);
    assert_eq!(cancel(&mut call, D, None), "D:QueuedRequests(2)");
}

#[test]
fn a_dispatcher_empties_the_queue_but_not_with_an_unreadable_list() {
    let mut call = dispatched();
    let list = crate::floor::frame::RawField {
        id: 22,
        value: &[1, 9],
    };
    let fields = [
        Field::QueuePurpose(QueuePurpose::CancelRequest),
        Field::Unknown(list),
    ];
    assert_eq!(
        call.send(D, MessageType::QueuedRequests, true, &fields),
        "D:Ack D:QueuedRequests(3)"
    );
    assert_eq!(
        cancel(&mut call, D, None),
        "C:QueuedRequests(D) B:QueuedRequests(D) D:QueuedRequests(0)"
    );
}

#[test]
fn a_dispatcher_with_privacy_cancels_unnamed() {
    let mut call = dispatched();
    call.join(D, |m| (m.dispatcher, m.privacy) = (true, true));
    assert_eq!(
        cancel(&mut call, D, Some(&["B"])),
        "B:QueuedRequests D:QueuedRequests(0)"
    );
}

#[test]
fn others_cancel_only_their_own_request() {
    let mut call = dispatched();
    assert_eq!(cancel(&mut call, B, Some(&["C"])), "B:QueuedRequests(1)");
    assert_eq!(call.message(0).queued_users(), Some(List::new(&["C"])));
    assert_eq!(cancel(&mut call, B, None), "B:QueuedRequests(0)");
    assert_eq!(call.queue(), "C");
}

#[test]
fn only_a_dispatcher_revokes_and_only_a_talker() {
    let mut call = dispatched();
    let kind = MessageType::RevokeRequest;
    assert_eq!(
        call.send(B, kind, false, &[Field::RevokeUser("A")]),
        "discarded"
    );
    assert_eq!(
        call.send(D, kind, false, &[Field::RevokeUser("B")]),
        "discarded"
    );
    assert_eq!(
        call.send(D, kind, false, &[Field::RevokeUser("A")]),
        "A:Revoke(7)"
    );
}

#[test]
fn media_flow_control_stops_and_resumes_unicast() {
    let mut call = Call::taken();
    let kind = MessageType::MediaFlowControl;
    assert_eq!(
        call.send(B, kind, true, &[Field::MediaFlow(MediaFlow::Stop)]),
        "B:Ack"
    );
    assert!(!call.server.wants_media(B) && call.server.wants_media(C));
    call.send(B, kind, false, &[Field::MediaFlow(MediaFlow::Resume)]);
    assert!(call.server.wants_media(B));
}

#[test]
fn an_ordered_grant_is_repeated_until_used() {
    let mut call = Call::idle();
    assert_eq!(
        call.order(Server::grant, B).unwrap(),
        "B:Granted [AC]:Taken(B)"
    );
    assert_eq!(call.wait(1000), "B:Granted");
}

#[test]
fn an_ordered_grant_passes_talker_and_queue_whatever_their_rank() {
    let mut call = Call::idle();
    call.join(C, |m| m.priority = None);
    call.request(A, 255);
    call.request(B, 255);
    assert_eq!(
        call.order(Server::grant, C).unwrap(),
        "C:Position(1) A:Revoke(4)"
    );
    assert_eq!(call.release(A), "C:Granted [AB]:Taken(C)");
    assert_eq!(
        call.urgent(A, FloorIndicator::EMERGENCY),
        "A:Position(1) C:Revoke(4)"
    );
}

#[test]
fn an_ordered_grant_to_a_revoked_talker_is_a_new_burst() {
    let mut call = Call::revoking();
    call.join(A, |m| m.priority = None);
    assert_eq!(
        call.order(Server::grant, A).unwrap(),
        "A:Granted [BC]:Taken(A)"
    );
    assert_eq!(call.talk(A, 5), "");
}

#[test]
fn an_ordered_revoke_cancels_a_queued_request() {
    let mut call = dispatched();
    assert_eq!(call.order(Server::revoke, B).unwrap(), "B:QueuedRequests");
    assert_eq!(call.queue(), "C");
}

#[test]
fn impossible_orders_say_why() {
    let mut call = Call::with(Policy::default(), 1);
    assert_eq!(
        call.order(Server::grant, A),
        Err(CommandError::OnlyParticipant)
    );
    call.join(B, |m| m.receive_only = true);
    assert_eq!(call.order(Server::grant, B), Err(CommandError::ReceiveOnly));
    assert_eq!(
        call.order(Server::grant, C),
        Err(CommandError::UnknownMember)
    );
    assert_eq!(
        call.order(Server::revoke, A),
        Err(CommandError::NotTalkingOrQueued)
    );
    assert_eq!(call.order(Server::upgrade, A), Err(CommandError::NotUrgent));
}

#[test]
fn an_upgrade_preempts_and_lasts_until_the_call_is_lowered() {
    let mut call = Call::idle();
    call.request(A, 255);
    call.configure(Policy {
        urgency: Urgency::Emergency,
        ..Policy::default()
    });
    assert_eq!(
        call.order(Server::upgrade, B).unwrap(),
        "B:Position(1) A:Revoke(4)"
    );
    call.release(A);
    call.release(B);
    assert_eq!(call.flags(0), 0x1400);
    call.request(A, 255);
    assert_eq!(call.request(B, 0), "B:Position(1) A:Revoke(4)");
    call.release(B);
    call.release(A);
    call.configure(Policy::default());
    call.request(A, 0);
    assert_eq!(call.request(B, 0), "B:Position(1)");
}

#[test]
fn members_made_receive_only_lose_floor_and_place() {
    let mut call = dispatched();
    assert_eq!(call.join(B, |m| m.receive_only = true), "B:Deny(5)");
    assert_eq!(call.join(A, |m| m.receive_only = true), "A:Revoke(3)");
}

#[test]
fn a_call_made_a_broadcast_silences_the_listeners() {
    assert_eq!(
        dispatched().configure(Policy {
            broadcast: true,
            ..Policy::default()
        }),
        "A:Revoke(3) C:Deny(5) B:Deny(5)"
    );
}

#[test]
fn a_shorter_queue_loses_its_tail() {
    assert_eq!(
        dispatched().configure(Policy {
            queue_limit: 1,
            ..Policy::default()
        }),
        "C:Deny(7)"
    );
}

#[test]
fn a_higher_talker_limit_serves_the_queue_and_a_lower_one_sheds_at_once() {
    let mut call = Call::taken();
    call.request(B, 6);
    assert_eq!(
        call.configure(talkers(Talkers::Multi(2))),
        "B:Granted [AC]:Taken(B)"
    );
    assert_eq!(
        call.configure(Policy::default()),
        "A:Revoke(6) [ABC]:ReleaseMultiTalker(A) [AC]:Taken(B)"
    );
}

#[test]
fn extreme_timers_neither_spin_nor_overflow() {
    let timers = Timers {
        t1: Duration::MAX,
        t2: Duration::MAX,
        t4: Duration::ZERO,
        ..Timers::default()
    };
    let mut call = Call::with(
        Policy {
            timers,
            ..Policy::default()
        },
        2,
    );
    call.wait(5);
    assert_eq!(call.log.events.len(), 5);
    call.request(A, 0);
    assert_eq!(call.message(0).duration(), Some(u16::MAX));
    assert_eq!(call.server.next_deadline(), None);
}
