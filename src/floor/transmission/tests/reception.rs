//! Reception control (TS 24.581 6.3.6, 6.3.7).

use super::harness::*;

/// Of four members, of whom 0 and 1 transmit.
fn two_senders(policy: Policy) -> Call {
    let policy = Policy {
        max_transmissions: 3,
        ..policy
    };
    let mut call = Call::with(4, policy);
    call.say(0, Request, &[]);
    call.say(1, Request, &[]);
    call
}

fn with_c9(max_streams_per_receiver: u8) -> Policy {
    Policy {
        max_streams_per_receiver,
        ..with_limit(3)
    }
}

#[test]
fn a_stream_goes_only_to_those_who_have_asked_for_it() {
    let mut call = two_senders(Policy::default());
    assert_eq!(
        call.say(2, ReceiveRequest, &[stream(1)]),
        "2:ReceiveResponse"
    );
    let response = call.sent(ReceiveResponse);
    assert_eq!(
        (response.result(), response.ack_required),
        (Some(true), true)
    );
    assert_eq!(response.transmitting_user(), Some("sip:1"));
    assert_eq!([call.video(0), call.video(1)], [Ok(vec![]), Ok(vec![2])]);
    assert_eq!(call.out.receptions, [(2, Some(1), ReceptionEvent::Started)]);
}

#[test]
fn a_stream_is_found_by_user_by_either_ssrc_or_as_the_only_one() {
    let user = mcpt::Field::GrantedParty("sip:1").into();
    let audio = mcpt::Field::Ssrc(Ssrc(101)).into();
    for fields in [&[user, stream(0)][..], &[audio], &[stream(1)]] {
        let mut call = two_senders(Policy::default());
        call.say(2, ReceiveRequest, fields);
        assert_eq!(call.video(1), Ok(vec![2]));
    }
    let mut call = two_senders(Policy::default());
    assert_eq!(call.say(2, ReceiveRequest, &[]), "2:ReceiveResponse(255)");
    assert_eq!(call.say(0, ReceiveRequest, &[]), "0:ReceiveResponse");
}

#[test]
fn a_request_for_no_live_stream_or_for_ones_own_is_refused() {
    let mut call = Call::taken();
    assert_eq!(
        call.say(1, ReceiveRequest, &[stream(2)]),
        "1:ReceiveResponse(255)"
    );
    assert_eq!(call.sent(ReceiveResponse).result(), Some(false));
    assert_eq!(
        call.say(0, ReceiveRequest, &[stream(0)]),
        "0:ReceiveResponse(255)"
    );
}

#[test]
fn c9_limits_a_receiver_and_a_repeated_request_counts_once() {
    let mut call = two_senders(with_c9(1));
    assert_eq!(call.watch(2, 0), "2:ReceiveResponse");
    assert_eq!(call.watch(2, 0), "2:ReceiveResponse");
    assert_eq!(call.watch(2, 1), "2:ReceiveResponse(7)");
    assert_eq!(call.server.transmissions()[0].receivers, 1);
    call.say(0, EndRequest, &[]);
    assert_eq!(call.watch(2, 1), "2:ReceiveResponse");
}

#[test]
fn c7_limits_the_call_and_c11_a_stream() {
    let mut call = two_senders(Policy {
        max_receptions: Some(2),
        max_receivers_per_stream: Some(1),
        ..Policy::default()
    });
    call.watch(2, 0);
    assert_eq!(call.watch(3, 0), "3:ReceiveResponse(6)");
    assert_eq!(call.watch(3, 1), "3:ReceiveResponse");
    call.say(2, Request, &[]);
    assert_eq!(call.watch(3, 2), "3:ReceiveResponse(6)");
}

#[test]
fn a_grant_is_repeated_on_t6_up_to_c6_or_until_its_ack() {
    let mut call = Call::taken();
    call.say(1, ReceiveRequest, &[]);
    call.watch(2, 0);
    assert_eq!(call.wait(1000), "1:ReceiveResponse");
    assert_eq!(call.wait(15_000), "1:ReceiveResponse");
    assert_eq!(call.video(0), Ok(vec![1, 2]));
}

#[test]
fn the_end_of_the_last_reception_stops_t6_and_starts_t11() {
    let mut call = Call::taken();
    call.wait(9000);
    call.say(1, ReceiveRequest, &[]);
    assert_eq!(
        call.say(1, ReceptionEndRequest, &[]),
        "1:ReceptionEndResponse"
    );
    assert_eq!(
        call.say(1, ReceptionEndRequest, &[]),
        "1:ReceptionEndResponse"
    );
    assert_eq!(call.video(0), Ok(vec![]));
    assert_eq!(call.wait(9999), "");
    assert_eq!(call.wait(1), "0:EndRequest(8)");
}

#[test]
fn a_receiver_that_leaves_counts_no_more() {
    let mut call = Call::taken();
    call.watch(1, 0);
    call.leave(1);
    assert_eq!(call.wait(10_000), "0:EndRequest(8)");
}

#[test]
fn t5_runs_while_nobody_receives() {
    let mut call = Call::with(2, Policy::default());
    call.wait(59_000);
    call.say(0, Request, &[]);
    call.watch(1, 0);
    call.wait(15_000);
    call.say(0, EndRequest, &[]);
    call.wait(29_999);
    assert_eq!(call.expiries("T5"), 1);
    call.wait(1);
    assert_eq!(call.expiries("T5"), 2);
}

#[test]
fn the_end_of_a_transmission_takes_it_out_of_every_list() {
    let mut call = Call::taken();
    call.watch(1, 0);
    call.say(0, EndRequest, &[]);
    assert_eq!(call.sent(EndNotify).video_ssrc(), Some(Ssrc(200)));
    call.say(2, Request, &[]);
    assert_eq!(call.video(2), Ok(vec![]));
}

#[test]
fn broadcast_and_urgent_calls_are_received_without_asking() {
    for (broadcast, urgency, flag) in [
        (true, Urgency::Normal, FloorIndicator::BROADCAST),
        (
            false,
            Urgency::ImminentPeril,
            FloorIndicator::IMMINENT_PERIL,
        ),
        (false, Urgency::Emergency, FloorIndicator::EMERGENCY),
    ] {
        let policy = Policy {
            broadcast,
            urgency,
            ..Policy::default()
        };
        let mut call = Call::with(2, policy);
        let originator = Member {
            originator: true,
            ..member(0)
        };
        call.join(0, originator);
        assert_eq!(
            call.say(0, Request, &[]),
            "0:Granted 1:Notification(Automatic)"
        );
        assert_eq!(call.sent(Notification).indicator(), Some(flag));
        assert_eq!(call.video(0), Ok(vec![1]));
        assert_eq!(
            call.join(2, member(2)),
            "2:Notification(Automatic) 0:KeyFrame"
        );
        assert_eq!(call.video(0), Ok(vec![1, 2]));
        assert_eq!(call.wait(15_000), "");
    }
}

#[test]
fn a_member_without_a_control_channel_receives_everything() {
    let mut call = Call::taken();
    let recorder = Member {
        passive: true,
        ..member(3)
    };
    call.join(3, recorder);
    assert_eq!(call.video(0), Ok(vec![3]));
    assert_eq!(call.wait(15_000), "");
}

#[test]
fn the_server_ends_a_reception_that_is_no_longer_allowed() {
    let mut call = two_senders(Policy::default());
    call.watch(2, 0);
    call.watch(2, 1);
    assert_eq!(call.configure(with_c9(1)), "2:ReceptionEndRequest");
    assert_eq!([call.video(0), call.video(1)], [Ok(vec![]), Ok(vec![2])]);
    assert_eq!(call.wait(1000), "2:ReceptionEndRequest");
    call.say(2, ReceptionEndResponse, &[stream(0)]);
    assert_eq!(call.wait(5000), "");

    let camera = Member {
        send_only: true,
        ..member(2)
    };
    assert_eq!(call.join(2, camera), "2:ReceptionEndRequest");
    assert_eq!(call.watch(2, 1), "2:ReceiveResponse(5)");
}

#[test]
fn at_c9_an_automatic_stream_overrides_a_lower_one_or_is_not_delivered() {
    let mut call = Call::with(4, with_c9(1));
    call.say(0, Request, &[]);
    call.watch(3, 0);
    assert!(
        call.say(1, Request, &[EMERGENCY])
            .ends_with("3:OverrideNotification")
    );
    let users = [Field::Overriding("sip:1"), Field::Overridden("sip:0")];
    assert!(call.sent(OverrideNotification).fields().take(2).eq(users));
    assert_eq!(
        call.say(3, ReceptionEndRequest, &[stream(0)]),
        "3:ReceptionEndResponse"
    );
    assert!(
        call.say(2, Request, &[EMERGENCY])
            .ends_with("3:OverrideNotification")
    );
    let receivers = [0, 1, 2].map(|sender| call.video(sender).unwrap());
    assert_eq!(receivers, [vec![], vec![0, 2, 3], vec![1]]);
}

#[test]
fn receivers_that_join_in_mid_stream_share_a_key_frame() {
    let mut call = Call::with(4, Policy::default());
    call.say(0, Request, &[]);
    call.video_with(0, Ssrc(0xabcd)).unwrap();
    assert_eq!(call.watch(1, 0), "1:ReceiveResponse 0:KeyFrame");
    assert_eq!(call.watch(2, 0), "2:ReceiveResponse");
    assert_eq!(call.watch(3, 0), "3:ReceiveResponse");
    assert_eq!(call.wait(5000), "0:KeyFrame");
    assert_eq!(hex::encode(&call.out.sent[0].1), "81ce0002000000000000abcd");
}

#[test]
fn the_key_frame_request_can_be_a_fir_or_be_left_out() {
    for (key_frame_request, expected) in [
        (
            KeyFrameRequest::Fir,
            Some("84ce00040000000000000000000000c801000000"),
        ),
        (KeyFrameRequest::None, None),
    ] {
        let mut call = two_senders(Policy {
            key_frame_request,
            ..Policy::default()
        });
        call.video(0).unwrap();
        call.say(2, ReceiveRequest, &[stream(0)]);
        let feedback = call.out.sent.get(1).map(|it| hex::encode(&it.1));
        assert_eq!(feedback.as_deref(), expected);
    }
}

#[test]
fn a_member_that_gains_a_control_channel_is_notified_and_must_ask() {
    let mut call = Call::taken();
    let passive = Member {
        passive: true,
        ..member(3)
    };
    call.join(3, passive);
    assert_eq!(call.join(3, member(3)), "3:Notification(OnRequest)");
    assert_eq!(call.video(0), Ok(vec![]));
}

#[test]
fn an_invited_member_is_notified_once_its_address_is_known() {
    let mut call = Call::taken();
    let invited = Member {
        unreachable: true,
        ..member(3)
    };
    call.join(3, invited);
    assert_eq!(call.join(3, member(3)), "3:Notification(OnRequest)");
    assert_eq!(call.join(3, member(3)), "");
}

#[test]
fn two_senders_cannot_reach_a_receiver_under_one_ssrc() {
    let mut call = two_senders(Policy::default());
    assert!(call.video_with(0, Ssrc(77)).is_ok());
    assert_eq!(call.video_with(1, Ssrc(77)), Err(MediaError::ForeignSsrc));
    assert!(call.video(1).is_ok());
}
