//! A dispatcher's commands, and changes of policy.

use super::harness::*;

#[test]
fn a_dispatchers_grant_passes_the_queue_and_is_not_undone_by_it() {
    let mut call = Call::with(3, Policy::default());
    call.say(0, Request, &[PREEMPTIVE]);
    call.say(1, Request, &[PREEMPTIVE]);
    let listed = Member {
        priority: None,
        ..member(2)
    };
    call.join(2, listed);
    let granted = call.run(|server, now, out| server.grant(MemberId(2), now, out).unwrap());
    assert_eq!(granted, "2:QueuePositionInfo(1) 0:Revoked(4)");
    assert!(!call.say(0, EndRequest, &[]).contains("Revoked"));
    assert_eq!(call.senders(), [2]);
}

#[test]
fn a_dispatcher_revokes_a_sender_or_a_queued_request() {
    let mut call = Call::taken();
    call.say(1, Request, &[]);
    for (number, expected) in [(1, "1:Rejected(255)"), (0, "0:Revoked(5)")] {
        let id = MemberId(number);
        assert_eq!(
            call.run(|server, now, out| server.revoke(id, now, out).unwrap()),
            expected
        );
    }
    let outcome = call.server.revoke(MemberId(2), call.now, &mut call.out);
    assert_eq!(outcome, Err(CommandError::NotTalkingOrQueued));
}

#[test]
fn an_emergency_gives_everyone_the_running_stream_and_its_raiser_a_place() {
    let mut call = Call::taken();
    let emergency = Policy {
        urgency: Urgency::Emergency,
        ..Policy::default()
    };
    assert_eq!(
        call.configure(emergency),
        "1:Notification(Automatic) 2:Notification(Automatic)"
    );
    assert_eq!(call.video(0), Ok(vec![1, 2]));
    let raised = call.run(|server, now, out| server.upgrade(MemberId(1), now, out).unwrap());
    assert_eq!(raised, "1:QueuePositionInfo(1) 0:Revoked(4)");
    call.say(0, EndRequest, &[]);
    call.configure(Policy::default());
    assert_eq!(call.server.transmissions()[0].rank.urgency, Urgency::Normal);
}

#[test]
fn a_lower_limit_or_a_lost_permission_revokes() {
    let mut call = Call::with(3, with_limit(2));
    call.say(0, Request, &[priority(5)]);
    call.say(1, Request, &[]);
    assert_eq!(call.configure(with_limit(1)), "1:Revoked(6)");
    let receive_only = Member {
        receive_only: true,
        ..member(0)
    };
    assert_eq!(call.join(0, receive_only), "0:Revoked(3)");
}
