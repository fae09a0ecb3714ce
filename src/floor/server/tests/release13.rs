//! Calls with members that read only Release 13.

use super::harness::*;

/// A, B, C and D, of whom C is a Release 13 client that cannot queue.
fn mixed(mode: Talkers) -> Call {
    let mut call = Call::with(talkers(mode), 4);
    call.join(C, |m| {
        (m.compat, m.queueing) = (Some(Compat::Release13), false)
    });
    call
}

fn field_ids(message: &Message<'_>) -> Vec<u8> {
    message.fields().map(|field| field.id()).collect()
}

#[test]
fn each_member_gets_an_announcement_in_its_own_form_under_one_number() {
    let mut call = mixed(Talkers::Multi(2));
    assert_eq!(call.request(A, 0), "A:Granted [BD]:Taken(A) [C]:Taken(A)");
    assert_eq!(
        field_ids(&call.message(1)),
        [4, 5, 8, 13, 14, 19, 15, 20, 16]
    );
    assert_eq!(field_ids(&call.message(2)), [4, 5, 8, 13, 14]);
    assert_eq!(call.message(1).sequence(), call.message(2).sequence());
    assert_eq!((call.flags(1), call.flags(2)), (0x8480, 0x8400));
}

#[test]
fn there_is_one_announcement_again_once_the_last_such_member_is_gone() {
    let (mut left, mut updated) = (mixed(Talkers::Single), mixed(Talkers::Single));
    left.leave(C);
    assert_eq!(left.request(A, 0), "A:Granted [BD]:Taken(A)");
    updated.join(C, |_| ());
    assert_eq!(updated.request(A, 0), "A:Granted [BCD]:Taken(A)");
}

#[test]
fn the_calls_default_holds_for_members_with_no_setting() {
    let mut call = Call::idle();
    call.join(B, |m| m.compat = Some(Compat::Current));
    call.configure(Policy {
        compat: Compat::Release13,
        ..Policy::default()
    });
    assert_eq!(call.request(A, 0), "A:Granted [B]:Taken(A) [C]:Taken(A)");
    assert_eq!(call.join(D, |_| ()), "D:Taken(A)");
    assert_eq!(field_ids(&call.message(0)), [4, 5, 8, 13, 14]);
}

#[test]
fn deny_and_revoke_have_a_phrase_and_no_indicator() {
    let mut call = mixed(Talkers::Single);
    call.request(A, 0);
    let is_readable = |message: Message<'_>| {
        field_ids(&message) == [2] && !message.reject_cause().unwrap().phrase.is_empty()
    };
    assert_eq!(call.request(C, 0), "C:Deny(1)");
    assert!(is_readable(call.message(0)));
    assert_eq!(call.rtp(C), "dropped C:Revoke(3)");
    assert!(is_readable(call.message(0)));
}

#[test]
fn later_causes_and_messages_become_ones_that_it_knows() {
    let mut call = Call::idle();
    call.join(A, |m| m.compat = Some(Compat::Release13));
    call.join(B, |m| m.compat = Some(Compat::Release13));
    call.join(C, |m| m.dispatcher = true);
    call.request(A, 0);
    call.request(B, 0);
    assert_eq!(call.order(Server::revoke, B).unwrap(), "B:Deny(255)");
    let revoke = [Field::RevokeUser("A")];
    assert_eq!(
        call.send(C, MessageType::RevokeRequest, false, &revoke),
        "A:Revoke(4)"
    );
}

#[test]
fn when_one_of_several_talkers_ends_it_is_told_who_remains() {
    let mut call = mixed(Talkers::Multi(2));
    call.request(A, 0);
    call.request(C, 0);
    assert_eq!(call.release(C), "[ABD]:ReleaseMultiTalker(C) C:Taken(A)");
    assert_eq!(
        call.release(A),
        "[ABD]:ReleaseMultiTalker(A) [ABD]:Idle [C]:Idle"
    );
}
