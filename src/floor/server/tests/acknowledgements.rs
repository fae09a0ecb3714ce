//! Messages that ask for a Floor Ack.

use super::harness::*;

/// A has the floor and is using it, in a call that asks for acknowledgements.
fn taken(members: u32) -> Call {
    let mut call = Call::with(asking(), members);
    call.request(A, 5);
    call.rtp(A);
    call
}

fn asking() -> Policy {
    Policy {
        request_acks: true,
        ..Policy::default()
    }
}

#[test]
fn a_grant_is_repeated_until_acknowledged() {
    let mut call = Call::with(asking(), 2);
    for _ in 0..2 {
        call.request(A, 0);
        assert!(call.message(0).ack_required);
        assert_eq!(call.wait(1000), "A:Granted");
        call.ack(A, MessageType::Granted);
        assert_eq!(call.wait(1000), "");
        call.rtp(A);
    }
}

#[test]
fn an_answer_is_sent_three_times_a_second_apart() {
    let mut call = taken(3);
    call.join(C, |m| m.queueing = false);
    assert_eq!(call.request(C, 0), "C:Deny(1)");
    let first = call.log.messages.clone();
    for _ in 0..2 {
        assert_eq!(call.wait(999), "");
        call.wait(1);
        assert_eq!(call.log.messages, first);
    }
    assert_eq!(call.talk(A, 5), "");
}

#[test]
fn only_its_own_acknowledgement_ends_the_repeats() {
    let mut call = taken(3);
    call.request(B, 0);
    call.release(C);
    call.ack(B, MessageType::Taken);
    assert_eq!(call.wait(1000), "B:Position(1) C:Taken(A)");
    call.ack(B, MessageType::QueuePositionInfo);
    assert_eq!(call.wait(1000), "C:Taken(A)");
}

#[test]
fn what_is_out_of_date_is_not_repeated() {
    let mut call = taken(4);
    call.request(B, 0);
    call.release(C);
    call.request(D, 0);
    call.leave(D);
    assert_eq!(call.release(A), "B:Granted [AC]:Taken(B)");
    assert!(!call.message(1).ack_required);
    assert_eq!(call.talk(B, 3), "");
}

#[test]
fn a_cancellation_is_repeated_in_place_of_the_queue_position() {
    let mut call = taken(2);
    call.request(B, 0);
    call.order(Server::revoke, B).unwrap();
    assert_eq!(call.wait(3000), "B:QueuedRequests B:QueuedRequests");
}

#[test]
fn at_most_64_members_are_waited_for() {
    let mut call = taken(100);
    for id in (1..100).map(MemberId) {
        call.request(id, 0);
    }
    call.wait(1000);
    assert_eq!(call.log.messages.len(), 64);
}
