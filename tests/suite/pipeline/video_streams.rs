//! The second stream of a hop in an MCVideo call.

use std::net::SocketAddr;

use mcx_gateway::internal::{
    control::spec::{CallSpec, Local},
    floor::mcpt::MessageType,
    keys::{MkiForm, Service},
    lab::{ControlEnd, Rig, Sent, Voice},
    media::{CallEvent, DropReason::*, Event},
    srtp::rtp::Layout,
};
use serde_json::{Value, json};

use crate::support::*;

const HANDSET_VIDEO: u16 = 5004;
const SERVER_VIDEO: u16 = 6004;

/// An MCVideo relay in verify mode. The handset has a port for video's RTCP, and the server has none.
fn video_relay() -> Relay {
    let mut relay = Relay::new();
    relay.update(json!({"service": "mcvideo", "legs": {"alice": {
        "peer": {"exclusive": true, "video": at(HANDSET_VIDEO), "video_rtcp": at(HANDSET_VIDEO + 1)},
        "upstream": {"video": at(SERVER_VIDEO)},
    }}}));
    for end in [&mut relay.handset, &mut relay.server] {
        let key = &end.key.key;
        let cs = key.cs_id(Service::Mcvideo, true);
        end.control = ControlEnd::deriving(key, cs, key.id.into(), MkiForm::Short);
    }
    let gmk = &relay.gmk.key;
    let cs = gmk.cs_id(Service::Mcvideo, true);
    relay.voice = Voice::deriving(gmk, cs, gmk.guk_id(ALICE), Layout::GROUP);
    relay
}

fn video_port(end: &FarEnd) -> SocketAddr {
    end.local.clone().unwrap().video.unwrap().get()
}

fn send_video(relay: &mut Relay, source: SocketAddr) -> Outcome {
    let packet = relay.next_packet();
    deliver(&mut relay.rig, video_port(&relay.handset), source, &packet)
}

fn send_video_down(relay: &mut Relay) -> Vec<Sent> {
    let packet = relay.next_packet();
    let to = video_port(&relay.server);
    deliver(&mut relay.rig, to, at(SERVER_VIDEO), &packet).unwrap()
}

fn peer_status(relay: &Relay) -> Value {
    json!(relay.rig.pipeline.leg_status("fire", "alice").unwrap().peer)
}

#[test]
fn video_and_voice_keep_to_their_own_ports_and_counters() {
    for mode in ["verify", "opaque"] {
        let mut relay = video_relay();
        relay.update(json!({"media": {"mode": mode}}));
        let local = relay.handset.local.clone().unwrap();
        let port = video_port(&relay.handset).port();
        assert_eq!(
            (port % 2, local.video_rtcp.unwrap().get().port()),
            (0, port + 1)
        );

        let sent = only(send_video(&mut relay, at(HANDSET_VIDEO)));
        let from = video_port(&relay.server).port();
        assert_eq!((sent.from.0, sent.to), (from, at(SERVER_VIDEO)));
        assert_eq!(only(Ok(send_video_down(&mut relay))).to, at(HANDSET_VIDEO));
        assert_eq!(send_video(&mut relay, at(5000)), Err(WrongSource));
        relay.talk().unwrap();

        let status = peer_status(&relay);
        let counts = |it: &Value| ["media_received", "media_sent"].map(|name| it[name].as_u64());
        assert_eq!(counts(&status["packets"]), [Some(1), Some(0)]);
        assert_eq!(counts(&status["video"]["packets"]), [Some(1), Some(1)]);
        assert_eq!(status["video"]["drops"], json!({"wrong_source": 1}));
        assert_eq!(status["packets"]["dropped"], 0);
    }
}

#[test]
fn video_is_verified_and_is_not_taken_again_on_the_media_port() {
    let mut relay = video_relay();
    let to = video_port(&relay.handset);
    let packet = relay.next_packet();
    let mut damaged = packet.clone();
    damaged[14] ^= 1;
    let mut send = |packet: &[u8]| deliver(&mut relay.rig, to, at(HANDSET_VIDEO), packet);
    assert_eq!(send(&damaged), Err(AuthFailed));
    assert_eq!(only(send(&packet)).bytes, packet);
    assert_eq!(send(&packet), Err(Replayed));
    assert_eq!(relay.uplink(&packet), Err(Replayed));
}

#[test]
fn reports_about_video_go_to_the_other_hops_video_stream() {
    let mut relay = video_relay();
    let rtcp = *relay.handset.local.clone().unwrap().video_rtcp.unwrap();
    let source = at(HANDSET_VIDEO + 1);
    let up = only(relay.handset.report(&mut relay.rig, source, rtcp));
    assert_eq!(up.to, at(SERVER_VIDEO));
    relay.server.control.open(&up.bytes).unwrap();
    let muxed = *relay.server.local.clone().unwrap().video.unwrap();
    let down = only(relay.server.report(&mut relay.rig, at(SERVER_VIDEO), muxed));
    assert_eq!((down.from.0, down.to), (rtcp.get().port(), source));

    let request = relay.handset.seal(MessageType::Request, &[]);
    let outcome = deliver(&mut relay.rig, rtcp.get(), source, &request);
    assert_eq!(outcome, Err(Unexpected));
}

#[test]
fn video_behind_nat_moves_on_its_own_once_control_has_proved_the_host() {
    let public = |port| SocketAddr::from(([127, 0, 0, 2], port));
    let mut relay = video_relay();
    relay.update(json!({"media": {"mode": "opaque"}}));
    relay.update_peer(json!({"nat": true}));
    assert_eq!(send_video(&mut relay, public(7004)), Err(WrongSource));
    relay.handset.floor = public(7002);
    relay.request().unwrap();
    send_video(&mut relay, public(7004)).unwrap();

    assert_eq!(only(Ok(send_video_down(&mut relay))).to, public(7004));
    assert_eq!(peer_status(&relay)["media"], json!(at(5000)));
    let is_latched = |event: &Event| matches!(event, Event::Call { event: CallEvent::VideoLatched { address, .. }, .. } if *address == public(7004));
    assert!(relay.rig.out.events.iter().any(is_latched));
}

#[test]
fn video_is_held_apart_from_voice_and_keeps_its_ports() {
    let mut relay = video_relay();
    let local = relay.handset.local.clone();
    relay.update_peer(json!({"video_direction": "recvonly"}));
    assert_eq!(
        send_video(&mut relay, at(HANDSET_VIDEO)),
        Err(WrongDirection)
    );
    relay.talk().unwrap();
    relay.update_peer(json!({"video": null, "video_rtcp": null, "video_direction": null}));
    assert_eq!(send_video_down(&mut relay), []);
    assert_eq!(relay.handset.local, local);
}

#[test]
fn video_is_refused_where_it_cannot_be_carried() {
    let mut relay = Relay::new();
    let mut refusal = |service, peer: Value| {
        let patch = json!({"service": service, "legs": {"alice": {"peer": peer}}});
        relay.try_update(patch).unwrap_err().to_string()
    };
    assert!(refusal("mcptt", json!({"video": at(5004)})).contains("mcvideo"));
    assert!(refusal("mcvideo", json!({"video_rtcp": at(5005)})).contains("needs the hop's video"));
    assert!(refusal("mcvideo", json!({"video": "224.0.0.9:5004"})).contains("not the address"));
}

fn offer(port: u16, codec: &str) -> String {
    let [video, control] = [port + 2, port + 4];
    format!(
        "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n\
         m=audio {port} RTP/AVP 96\na=rtpmap:96 AMR-WB/16000\n\
         m=video {video} RTP/AVPF 101\na=rtpmap:101 {codec}/90000\na=sendonly\na=ssrc:{port} cname:x\n\
         a=rtcp-fb:* nack\na=rtcp-fb:* nack pli\n\
         m=application {control} udp MCVideo\na=fmtp:MCVideo mc_reception_priority=9;mc_implicit_request\n"
    )
}

fn described(call: &CallSpec, leg: &str, hop: &str) -> (Local, String) {
    let local = json!(call.legs[leg])[hop]["local"].clone();
    let sdp = local["sdp"].as_str().unwrap().to_owned();
    (serde_json::from_value(local).unwrap(), sdp)
}

#[test]
fn a_controlling_call_answers_and_offers_one_video_codec() {
    let mut rig = Rig::default();
    let mut document = json!({"role": "controlling", "service": "mcvideo", "group": GROUP, "legs": {
        "alice": {"reception_priority": 4, "peer": {"clear": true, "sdp": offer(5000, "H265")}},
        "bob": {"peer": {"clear": true}},
    }});
    let call = rig.put_call("fire", &document).unwrap();
    let (local, answer) = described(&call, "alice", "peer");
    let port = local.video.unwrap().get().port();
    let expected = format!(
        "m=video {port} RTP/AVPF 101\r\ni=video component of MCVideo\r\na=rtpmap:101 H265/90000\r\n\
         a=rtcp-fb:101 nack pli\r\na=recvonly\r\na=rtcp:{}\r\n",
        port + 1
    );
    assert!(answer.contains(&expected), "{answer}");
    assert!(
        answer.contains("mc_video_ssrc=5000;mc_reception_priority=4"),
        "{answer}"
    );
    let (local, invitation) = described(&call, "bob", "peer");
    let port = local.video.unwrap().get().port();
    assert!(
        invitation.contains(&format!("m=video {port} RTP/AVP 101")),
        "{invitation}"
    );

    document["legs"]["bob"]["peer"]["sdp"] = offer(5010, "H264").into();
    let error = rig.put_call("fire", &document).unwrap_err();
    assert!(error.detail.contains("the call uses H265/90000"), "{error}");
}

#[test]
fn a_relay_passes_the_video_line_on_only_in_an_mcvideo_call() {
    for service in ["mcvideo", "mcptt"] {
        let mut rig = Rig::default();
        let document = json!({"role": "participating", "service": service, "legs": {"alice": {
            "peer": {"clear": true, "sdp": offer(5000, "H264")}, "upstream": {"clear": true},
        }}});
        let call = rig.put_call("fire", &document).unwrap();
        let (local, sdp) = described(&call, "alice", "upstream");
        let port = local.video.map_or(0, |address| address.get().port());
        assert_eq!(port != 0, service == "mcvideo");
        assert!(
            sdp.contains(&format!("m=video {port} RTP/AVPF 101")),
            "{sdp}"
        );
        assert_eq!(sdp.contains("a=sendonly"), port != 0);
    }
}
