//! Carrying on from stored state.

use super::harness::*;

/// What the control plane would store of a server.
pub(super) fn stored(server: &Server) -> Stored {
    let transmissions = server.transmissions().iter().map(|it| StoredTransmission {
        sender: it.sender,
        rank: it.rank,
        ssrcs: it.ssrcs,
        is_revoked: it.is_revoked(),
        receivers: server.receivers(it.slot).collect(),
    });
    Stored {
        sequence: server.sequence(),
        transmissions: transmissions.collect(),
        queue: server.queue().collect(),
    }
}

fn restart(before: &Call) -> Call {
    let mut call = Call::empty(Policy::default());
    for number in 0..3 {
        let joined = Member {
            implicit_request: true,
            ..member(number)
        };
        call.server.join(MemberId(number), joined);
    }
    call.run(|server, now, out| server.resume(&stored(&before.server), now, out));
    call
}

#[test]
fn a_transmission_goes_on_to_its_receivers_from_its_first_packet() {
    let mut before = Call::taken();
    before.watch(1, 0);
    before.say(2, Request, &[]);
    let mut call = restart(&before);
    assert_eq!(call.transcript(), "");
    assert_eq!(call.video(0), Ok(vec![1]));
    assert_eq!(call.transcript(), "0:KeyFrame 2:Notification(OnRequest)");
    assert_eq!(call.wait(15_000), "");
    assert!(call.say(0, EndRequest, &[]).contains("2:Granted"));
}

#[test]
fn a_stored_sender_that_is_silent_or_in_the_way_is_ended() {
    let before = Call::taken();
    let mut call = restart(&before);
    assert_eq!(
        call.wait(2000),
        "1:EndNotify 2:EndNotify 0:Idle 1:Idle 2:Idle"
    );
    let mut call = restart(&before);
    assert!(
        call.say(1, Request, &[])
            .starts_with("1:EndNotify 2:EndNotify 1:Granted")
    );
}

#[test]
fn a_sender_that_was_granted_too_late_to_be_stored_is_revoked() {
    let before = Call::with(3, Policy::default());
    let mut call = restart(&before);
    let sequence = call.sent(Idle).sequence().unwrap();
    assert!(sequence.is_after(before.server.sequence().advanced(100)));
    call.video(0).unwrap_err();
    assert_eq!(call.transcript(), "0:Revoked(3)");
}
