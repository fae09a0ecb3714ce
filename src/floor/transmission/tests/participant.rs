//! The machine of each participant (TS 24.581 6.3.5).

use super::harness::*;

#[test]
fn a_newcomer_gets_idle_or_a_notification_of_each_transmission() {
    let mut call = Call::with(2, with_limit(2));
    assert_eq!(call.join(2, member(2)), "2:Idle");
    call.say(0, Request, &[]);
    call.say(1, Request, &[]);
    assert_eq!(
        call.join(3, member(3)),
        "3:Notification(OnRequest) 3:Notification(OnRequest)"
    );
    assert_eq!(call.join(3, member(3)), "");
}

#[test]
fn an_implicit_request_waits_for_a_second_member_and_is_made_once() {
    let mut call = Call::empty(Policy::default());
    let caller = Member {
        implicit_request: true,
        ..member(0)
    };
    assert_eq!(call.join(0, caller.clone()), "");
    assert_eq!(
        call.join(1, member(1)),
        "0:Granted 1:Notification(OnRequest)"
    );
    assert_eq!(
        call.wait(1000),
        "0:Granted",
        "it may have overtaken the answer"
    );
    call.say(0, EndRequest, &[]);
    assert_eq!(call.join(0, caller), "");
}

#[test]
fn an_end_request_without_a_transmission_is_answered_with_the_state() {
    let mut call = Call::with(3, Policy::default());
    assert_eq!(call.say(1, EndRequest, &[]), "1:EndResponse 1:Idle");
    call.say(0, Request, &[]);
    call.say(1, Request, &[]);
    assert_eq!(
        call.say(1, EndRequest, &[]),
        "1:EndResponse 1:Notification(OnRequest)"
    );
    assert_eq!(call.server.queue().len(), 0);
}

#[test]
fn a_queue_position_request_is_answered_while_someone_transmits() {
    let mut call = Call::taken();
    call.say(1, Request, &[]);
    assert_eq!(
        call.say(1, QueuePositionRequest, &[]),
        "1:QueuePositionInfo(1)"
    );
    assert_eq!(
        call.say(2, QueuePositionRequest, &[]),
        "2:QueuePositionInfo(254)"
    );
    assert_eq!(call.say(0, QueuePositionRequest, &[]), "");
}

#[test]
fn in_an_idle_call_only_media_after_the_members_own_end_request_is_revoked() {
    let mut call = Call::taken();
    call.say(0, EndRequest, &[]);
    for silent in [0, 1] {
        assert_eq!(call.video(silent), Err(MediaError::NoPermission));
        assert_eq!(call.transcript(), "");
    }
    call.wait(500);
    assert_eq!(call.video(0), Err(MediaError::NoPermission));
    assert_eq!(call.transcript(), "0:Revoked(3)");
    assert_eq!(call.say(0, EndRequest, &[]), "0:EndResponse 0:Idle");
}

#[test]
fn media_without_permission_is_revoked_on_t3_until_the_server_gives_up() {
    let mut call = Call::taken();
    for expected in ["1:Revoked(3)", ""] {
        assert_eq!(call.video(1), Err(MediaError::NoPermission));
        assert_eq!(call.transcript(), expected);
    }
    assert_eq!(call.wait(1000), "1:Revoked(3)");
    assert_eq!(call.wait(5000), "1:Revoked(3)");
    let member = MemberId(1);
    assert_eq!(
        call.out.events.last(),
        Some(&Event::Unresponsive { member })
    );
}

#[test]
fn an_end_request_stops_the_revocations_of_media_without_permission() {
    let mut call = Call::taken();
    call.video(1).unwrap_err();
    assert_eq!(
        call.say(1, EndRequest, &[]),
        "1:EndResponse 1:Notification(OnRequest)"
    );
    assert_eq!(call.wait(5000), "");
}

#[test]
fn a_revocation_is_repeated_on_t3_and_a_silent_sender_is_ended_after_c3() {
    let mut call = Call::taken();
    call.say(1, Request, &[PREEMPTIVE]);
    assert_eq!(call.say(0, Request, &[]), "");
    assert_eq!(call.wait(2999), "0:Revoked(4) 0:Revoked(4)");
    assert!(
        call.wait(1)
            .starts_with("1:EndNotify 2:EndNotify 1:Granted")
    );
}

#[test]
fn a_senders_privacy_withholds_its_identity_and_alias_even_from_a_guess() {
    let mut call = Call::with(2, Policy::default());
    let private = Member {
        privacy: true,
        ..member(0)
    };
    call.join(0, private);
    call.say(0, Request, &[Field::FunctionalAlias("sip:chief")]);
    let notification = call.sent(Notification);
    assert_eq!(notification.transmitting_user(), None);
    assert_eq!(notification.functional_alias(), None);
    let guess = mcpt::Field::GrantedParty("sip:0").into();
    assert_eq!(
        call.say(1, ReceiveRequest, &[guess]),
        "1:ReceiveResponse(255)"
    );
}
