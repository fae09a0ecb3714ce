//! The general machine of transmission control (TS 24.581 6.3.4).

use super::harness::*;

#[test]
fn a_request_with_nobody_else_in_the_call_is_rejected() {
    let mut call = Call::with(1, Policy::default());
    assert_eq!(call.say(0, Request, &[]), "0:Rejected(3)");
}

#[test]
fn a_receive_only_member_is_rejected_whether_or_not_someone_transmits() {
    let mut call = Call::with(3, with_limit(2));
    let receive_only = Member {
        receive_only: true,
        ..member(1)
    };
    call.join(1, receive_only);
    assert_eq!(call.say(1, Request, &[]), "1:Rejected(5)");
    call.say(0, Request, &[]);
    assert_eq!(call.say(1, Request, &[]), "1:Rejected(5)");
}

#[test]
fn a_request_in_an_idle_call_is_granted_and_the_others_are_notified() {
    let mut call = Call::with(3, Policy::default());
    assert_eq!(
        call.say(
            0,
            Request,
            &[priority(5), Field::FunctionalAlias("sip:chief")]
        ),
        "0:Granted 1:Notification(OnRequest) 2:Notification(OnRequest)"
    );
    assert_eq!(call.sent(Granted).priority(), Some(5));
    for message in [call.sent(Granted), call.sent(Notification)] {
        let ssrcs = (message.audio_ssrc(), message.video_ssrc());
        assert_eq!(ssrcs, (Some(Ssrc(100)), Some(Ssrc(200))));
        assert_eq!((message.indicator(), message.sequence()), (None, None));
    }
    assert_eq!(call.sent(Notification).transmitting_user(), Some("sip:0"));
    assert_eq!(
        call.sent(Notification).functional_alias(),
        Some("sip:chief")
    );
    assert_eq!(call.wait(5000), "", "the client repeats a request itself");
}

#[test]
fn idle_is_repeated_on_t2_with_new_numbers_up_to_c2() {
    let mut call = Call::taken();
    call.say(0, EndRequest, &[]);
    let first = call.sent(Idle).sequence().unwrap();
    assert_eq!(call.wait(999), "");
    assert_eq!(call.wait(1), "0:Idle 1:Idle 2:Idle");
    assert_eq!(call.sent(Idle).sequence(), Some(first.advanced(1)));
    assert_eq!(call.wait(60_000).matches("0:Idle").count(), 8);
}

#[test]
fn t1_reports_a_call_without_transmissions_again_and_again() {
    let mut call = Call::with(2, Policy::default());
    call.wait(60_000);
    assert_eq!(call.expiries("T1"), 2);
    call.wait(29_000);
    call.say(0, Request, &[]);
    call.wait(5000);
    call.say(0, EndRequest, &[]);
    call.wait(29_999);
    assert_eq!(call.expiries("T1"), 2);
    call.wait(1);
    assert_eq!(call.expiries("T1"), 3);
}

#[test]
fn below_the_limit_a_second_member_transmits_under_ssrcs_of_its_own() {
    let mut call = Call::with(3, with_limit(2));
    call.join(1, member(0));
    call.say(0, Request, &[]);
    assert_eq!(
        call.say(1, Request, &[]),
        "1:Granted 0:Notification(OnRequest) 2:Notification(OnRequest)"
    );
    let granted = call.sent(Granted);
    let ssrcs = [granted.audio_ssrc(), granted.video_ssrc()].map(|it| it.unwrap().0);
    assert!(ssrcs[0] != ssrcs[1] && ssrcs.iter().all(|it| ![0, 100, 200].contains(it)));
    assert_eq!(call.video_with(1, Ssrc(200)), Err(MediaError::ForeignSsrc));
    assert_eq!(
        call.say(0, EndRequest, &[]),
        "0:EndResponse 1:EndNotify 2:EndNotify"
    );
}

#[test]
fn at_the_limit_requests_queue_by_priority_or_are_rejected() {
    let mut call = Call::taken();
    call.join(3, member(3));
    let without_queueing = Member {
        queueing: false,
        ..member(4)
    };
    call.join(4, without_queueing);
    assert_eq!(
        call.say(1, Request, &[priority(3)]),
        "1:QueuePositionInfo(1)"
    );
    assert_eq!(
        call.say(2, Request, &[priority(3)]),
        "2:QueuePositionInfo(2)"
    );
    assert_eq!(
        call.say(1, Request, &[priority(3)]),
        "1:QueuePositionInfo(1)"
    );
    assert_eq!(
        call.say(3, Request, &[priority(4)]),
        "3:QueuePositionInfo(1)"
    );
    assert_eq!(call.say(4, Request, &[priority(9)]), "4:Rejected(1)");
    let short_queue = Policy {
        queue_limit: 2,
        ..Policy::default()
    };
    assert_eq!(call.configure(short_queue), "2:Rejected(1)");
    assert_eq!(call.say(2, Request, &[]), "2:Rejected(1)");
}

#[test]
fn a_preemptive_request_revokes_a_sender_that_is_not_preemptive() {
    let mut call = Call::with(4, with_limit(2));
    call.say(0, Request, &[PREEMPTIVE]);
    call.say(1, Request, &[]);
    assert_eq!(
        call.say(2, Request, &[PREEMPTIVE]),
        "2:QueuePositionInfo(1) 1:Revoked(4)"
    );
    assert_eq!(
        call.say(3, Request, &[PREEMPTIVE]),
        "3:QueuePositionInfo(2)"
    );
    assert!(call.say(1, EndRequest, &[]).contains("2:Granted"));
    assert_eq!(call.senders(), [0, 2]);
}

#[test]
fn preemption_needs_no_queueing_and_no_more_priority_than_was_negotiated() {
    let mut call = Call::taken();
    let limited = |number, limit| Member {
        queueing: false,
        priority: Some(limit),
        ..member(number)
    };
    call.join(1, limited(1, 199));
    call.join(2, limited(2, 200));
    assert_eq!(call.say(1, Request, &[PREEMPTIVE]), "1:Rejected(1)");
    assert_eq!(call.say(2, Request, &[PREEMPTIVE]), "0:Revoked(4)");
    assert_eq!(call.say(1, Request, &[EMERGENCY]), "2:Rejected(1)");
}

#[test]
fn a_senders_request_is_granted_again() {
    assert_eq!(Call::taken().say(0, Request, &[]), "0:Granted");
}

#[test]
fn the_last_end_request_makes_the_call_idle() {
    assert_eq!(
        Call::taken().say(0, EndRequest, &[]),
        "0:EndResponse 1:EndNotify 2:EndNotify 0:Idle 1:Idle 2:Idle"
    );
}

/// Member 1 has just been granted out of the queue.
fn granted_from_queue() -> Call {
    let mut call = Call::taken();
    call.say(1, Request, &[]);
    assert_eq!(
        call.say(0, EndRequest, &[]),
        "0:EndResponse 1:EndNotify 2:EndNotify \
         1:Granted 0:Notification(OnRequest) 2:Notification(OnRequest)"
    );
    call
}

#[test]
fn a_grant_from_the_queue_is_repeated_on_t4_up_to_c4() {
    let mut call = granted_from_queue();
    assert_eq!(call.wait(1000), "1:Granted");
    assert_eq!(call.wait(8000), "1:Granted");
    assert_eq!(call.senders(), [1]);
}

#[test]
fn the_senders_media_stops_t4() {
    let mut call = granted_from_queue();
    assert_eq!(call.video(1), Ok(vec![]));
    assert_eq!(call.wait(9000), "");
}

#[test]
fn t11_ends_a_transmission_that_nobody_receives() {
    let mut call = Call::taken();
    assert_eq!(call.wait(9999), "");
    assert_eq!(call.wait(1), "0:EndRequest(8)");
    assert_eq!(call.wait(1000), "0:EndRequest(8)");
    assert_eq!(
        call.say(0, EndResponse, &[]),
        "1:EndNotify 2:EndNotify 0:Idle 1:Idle 2:Idle"
    );
}

#[test]
fn a_revoked_senders_media_is_forwarded_until_it_ends() {
    for answer in [EndRequest, EndResponse] {
        let mut call = Call::taken();
        call.watch(2, 0);
        call.say(1, Request, &[PREEMPTIVE]);
        assert_eq!(call.video(0), Ok(vec![2]));
        let transcript = call.say(0, answer, &[]);
        assert_eq!(transcript.contains("0:EndResponse"), answer == EndRequest);
        assert_eq!(call.video(0), Err(MediaError::NoPermission));
        assert_eq!(call.senders(), [1]);
    }
}

#[test]
fn a_sender_that_leaves_is_ended_and_sent_nothing() {
    assert_eq!(
        Call::taken().leave(0),
        "1:EndNotify 2:EndNotify 1:Idle 2:Idle"
    );
}

#[test]
fn silence_ends_a_transmission() {
    let mut call = Call::taken();
    call.watch(1, 0);
    call.wait(15_000);
    call.video(0).unwrap();
    assert_eq!(call.wait(19_999), "");
    assert!(call.wait(1).starts_with("0:EndRequest(255) 1:EndNotify"));
    let member = MemberId(0);
    let why = ReleaseReason::Silence;
    assert!(call.out.events.contains(&Event::Ended { member, why }));
}

#[test]
fn input_without_a_procedure_is_discarded() {
    let mut call = Call::taken();
    for kind in [
        Release,
        RemoteRequest,
        EndResponse,
        ReceptionEndResponse,
        Granted,
    ] {
        let packet = encode(kind, false, &[]);
        let transcript = call.run(|server, now, out| {
            assert!(!server.receive(MemberId(0), &decode(&packet), now, out));
        });
        assert_eq!(transcript, "");
    }
    assert_eq!(call.say(9, Request, &[]), "");
    assert_eq!(call.senders(), [0]);
}

#[test]
fn the_ack_bit_is_answered_first_with_the_name_and_the_true_type() {
    let mut call = Call::taken();
    let transcript = call.deliver(0, &encode(EndRequest, true, &[]));
    assert!(transcript.starts_with("0:Ack 0:EndResponse"));
    let source = mcpt::Field::Source(mcpt::Source::Controlling).into();
    let expected = [
        source,
        Field::MessageName(EndRequest.name()),
        Field::MessageType(0),
    ];
    assert!(call.sent(Ack).fields().eq(expected));
}
