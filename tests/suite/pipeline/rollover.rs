//! The rollover counter and the replay window.

use std::num::NonZeroU16;

use mcx_gateway::internal::{
    control::Settings,
    keys::{CsId, Purpose},
    lab::Voice,
    media::DropReason::*,
    srtp::{PacketIndex, Roc, rtp::Layout},
};
use serde_json::json;

use crate::support::*;

#[test]
fn a_late_joiner_starts_at_the_roc_that_the_api_gives() {
    let (mut relay, _) = Relay::private();
    relay.voice.next = PacketIndex::new(Roc(300), 65_500);
    assert_eq!(relay.talk(), Err(AuthFailed));
    relay.update(json!({"legs": {"alice": {"roc": 300}}}));
    (0..101).for_each(|_| relay.talk().unwrap());
}

#[test]
fn a_roc_that_is_not_given_is_searched_for_within_bounds() {
    for (roc, verdict) in [(3, Ok(())), (8, Ok(())), (9, Err(AuthFailed))] {
        let (mut relay, _) = Relay::private();
        relay.voice.next = PacketIndex::new(Roc(roc), 7);
        assert_eq!([relay.talk(), relay.talk()], [verdict; 2]);
    }
}

#[test]
fn a_carried_roc_synchronises_within_its_rate() {
    let mut relay = Relay::new();
    relay.update(json!({"media": {"roc_rate": 10}}));
    (relay.voice.layout.roc_rate, relay.voice.next) =
        (NonZeroU16::new(10), PacketIndex::new(Roc(70_000), 1));
    let verdicts: Vec<_> = (1..40).map(|_| relay.talk().is_ok()).collect();
    assert_eq!(
        verdicts,
        (1..40).map(|sequence| sequence >= 10).collect::<Vec<_>>()
    );

    let mut wrong = relay.next_packet();
    *wrong.last_mut().unwrap() += 1;
    assert_eq!(relay.uplink(&wrong), Err(AuthFailed));
    relay.talk().unwrap();
}

#[test]
fn voice_resumes_at_once_after_a_long_hold() {
    for mut relay in [Relay::new(), Relay::private().0] {
        for _ in 0..4 {
            relay.talk().unwrap();
            relay.voice.next.0 += 40_000;
        }
    }
}

#[test]
fn the_roc_and_the_window_survive_updates_and_a_new_key() {
    let (mut relay, _) = Relay::private();
    relay.voice.next = PacketIndex(0);
    // Beyond the reach of a search, so that only kept state can explain success.
    for _ in 0..30 {
        relay.talk().unwrap();
        relay.voice.next.0 += 30_000;
    }
    let heard = relay.next_packet();
    relay.uplink(&heard).unwrap();
    relay.update(json!({}));
    let second = add_key(&mut relay.rig, "second", Purpose::Pck);
    relay.update(json!({"media": {"keys": ["pck", "second"]}, "legs": {"alice": {"priority": 1}}}));
    assert_eq!(relay.uplink(&heard), Err(Replayed));
    relay.talk().unwrap();
    let (ssrc, next) = (relay.voice.ssrc, relay.voice.next);
    relay.voice = Voice::in_private(&second.key, true);
    (relay.voice.ssrc, relay.voice.next) = (ssrc, next);
    relay.talk().unwrap();
}

#[test]
fn a_refused_packet_moves_nothing() {
    let (mut relay, _) = Relay::private();
    relay.update_peer(json!({"nat": true}));
    relay.request().unwrap();
    relay.talk().unwrap();
    let (mut ahead, status) = (relay.voice.clone(), |relay: &Relay| {
        serde_json::to_value(relay.rig.pipeline.status("fire")).unwrap()
    });
    ahead.next.0 += 30_000;
    let (mut forged, before) = (ahead.speak(b"forged").unwrap(), status(&relay));
    forged[13] ^= 1;
    assert_eq!(
        deliver(
            &mut relay.rig,
            relay.handset.local.clone().unwrap().media.get(),
            at(5555),
            &forged
        ),
        Err(AuthFailed)
    );
    for field in ["media", "roc", "media_streams"] {
        assert_eq!(
            status(&relay)["legs"]["alice"]["peer"][field],
            before["legs"]["alice"]["peer"][field]
        );
    }
    relay.talk().unwrap();
}

#[test]
fn the_window_is_exactly_as_wide_as_configured() {
    for (window, newest) in [(64, 1000), (128, 65_540), (500, 65_600)] {
        let mut settings = Settings::default();
        settings.limits.replay_window = window;
        let (mut relay, window) = (Relay::with(settings), u64::from(window));
        let mut voice_at = |index| {
            relay.voice.next = PacketIndex(index);
            relay.talk()
        };
        let verdicts = [
            newest,
            newest - window + 1,
            newest - window + 1,
            newest - window,
        ]
        .map(&mut voice_at);
        assert_eq!(verdicts, [Ok(()), Ok(()), Err(Replayed), Err(TooOld)]);
        let verdicts = [
            newest,
            newest - window + 1,
            newest - window + 1,
            newest - window,
        ]
        .map(|index| {
            relay.handset.control.next_index = index as u32;
            relay.request()
        });
        assert_eq!(verdicts, [Ok(()), Ok(()), Err(Replayed), Err(TooOld)]);
    }
}

#[test]
fn the_mki_is_found_in_every_trailer_even_with_no_payload() {
    use mcx_gateway::internal::keys::MkiForm::*;
    for (mki, carried) in [(Long, true), (Long, false), (Short, true), (Short, false)] {
        let mut relay = Relay::new();
        relay.update(json!({"media": {"short_mki": mki == Short, "carry_roc": carried}}));
        let layout = Layout {
            mki,
            roc_rate: carried.then_some(NonZeroU16::MIN),
        };
        let mut voice =
            Voice::deriving(&relay.gmk.key, CsId(4), relay.gmk.key.guk_id(ALICE), layout);
        for payload in [&b""[..], b"voice"] {
            let packet = voice.speak(payload).unwrap();
            assert_eq!(only(relay.uplink(&packet)).bytes, &packet[..]);
            assert_eq!(only(relay.downlink(&packet)).to, relay.handset.media);
        }
    }
}
