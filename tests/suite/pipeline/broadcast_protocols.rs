//! MCVideo on a bearer, and both services on 5G MBS.

use std::time::Duration;

use mcx_gateway::internal::{
    floor::{frame::App, mcmc},
    keys::{MkiForm, Purpose, Service},
    lab::{ControlEnd, NamedKey, Rig, Sent},
    mbms::mb2u::InnerPacket,
    media::PacketKind::*,
};
use serde_json::{Value, json};

use crate::support::*;

const RTP: [u8; 13] = [0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xaa];

/// A participating call in clear with two listening legs, on a bearer with one subchannel.
struct OnBearer {
    rig: Rig,
    service: Service,
    mscck: NamedKey,
    bearer: Value,
    reply: Value,
}

impl OnBearer {
    fn new(service: Service, bearer: Value) -> Self {
        let mut rig = Rig::default();
        let mscck = add_key(&mut rig, "mscck", Purpose::Mscck);
        add_key(&mut rig, "mkfc", Purpose::Mkfc);
        let subchannel = json!({"media": "239.1.1.2:5002", "floor_port": 5004, "video_port": 5006});
        let defaults = json!({
            "tmgi": "00000100f110", "mscck": "mscck", "control": "239.1.1.1:5000",
            "subchannels": [subchannel], "mb2u": at(7000),
        });
        let bearer = merged(defaults, bearer);
        rig.put_bearer("city", &bearer).unwrap();
        let hop = |port: u16| {
            let video = (service == Service::Mcvideo).then(|| at(port + 4));
            json!({"media": at(port), "floor": at(port + 2), "video": video, "clear": true})
        };
        let leg =
            |port: u16| json!({"listening": true, "peer": hop(port), "upstream": hop(port + 1000)});
        let call = json!({
            "role": "participating", "group": GROUP, "service": service,
            "mbms": {"bearer": "city", "floor_key": "mkfc"}, "legs": {"0": leg(5000), "1": leg(5010)},
        });
        let reply = json!(rig.put_call("fire", &call).unwrap());
        Self {
            rig,
            service,
            mscck,
            bearer,
            reply,
        }
    }

    /// The server sends each leg its copy of a packet.
    fn send(&mut self, stream: &str, packet: &[u8]) -> Vec<Sent> {
        let mut sent = Vec::new();
        for leg in ["0", "1"] {
            let hop = &self.reply["legs"][leg]["upstream"];
            let address = |it: &Value| it[stream].as_str().unwrap().parse().unwrap();
            sent.extend(
                deliver(&mut self.rig, address(&hop["local"]), address(hop), packet).unwrap(),
            );
        }
        sent
    }

    /// The subchannel control messages, opened.
    fn signals(&self, sent: &[Sent]) -> Vec<Vec<u8>> {
        let key = &self.mscck.key;
        let end = ControlEnd::deriving(
            key,
            key.cs_id(self.service, true),
            key.id.into(),
            MkiForm::Short,
        );
        let signals = sent.iter().filter(|sent| sent.stream == MbmsControl);
        let payloads = signals.map(|sent| InnerPacket::parse(&sent.bytes).unwrap().1);
        payloads
            .map(|payload| end.open(payload).unwrap().to_vec())
            .collect()
    }
}

/// The port of each packet, inside MB2-U if it is for the bearer.
fn ports(sent: &[Sent]) -> Vec<u16> {
    let port = |sent: &Sent| match sent.stream {
        MbmsControl | MbmsFloor | MbmsMedia => InnerPacket::parse(&sent.bytes)
            .unwrap()
            .0
            .destination
            .port(),
        _ => sent.to.port(),
    };
    sent.iter().map(port).collect()
}

fn mapping(message: &[u8]) -> Option<mcmc::Mapping> {
    mcmc::fields(App::parse(message).unwrap()).find_map(|field| match field {
        mcmc::Field::Subchannel(mapping) => Some(mapping),
        _ => None,
    })
}

#[test]
fn the_service_and_the_bearer_choose_the_protocol_and_the_timers() {
    for (service, mbs, name, maps, unmaps) in [
        (Service::Mcptt, false, b"MCMC", 2, 3),
        (Service::Mcptt, true, b"MCSC", 2, 3),
        (Service::Mcvideo, false, b"MCV3", 4, 2),
        (Service::Mcvideo, true, b"MCV5", 4, 2),
    ] {
        let settings =
            json!({"mbs": mbs, "t15_ms": 900, "t300_ms": 1100, "t301_ms": 300, "t302_ms": 600});
        let mut call = OnBearer::new(service, settings);
        let mut sent = call.send("media", &RTP);
        assert_eq!(ports(&sent), [5000, 5002]);
        sent.extend(call.rig.advance(Duration::from_secs(2)));
        let signals = call.signals(&sent);
        assert!(signals.iter().all(|it| &it[8..12] == name));
        let first_octets: Vec<_> = signals.iter().map(|it| it[0]).collect();
        assert_eq!(
            first_octets,
            [vec![0x80; maps], vec![0x81; unmaps]].concat()
        );

        let map = mapping(&signals[0]).unwrap();
        let video_port = (service == Service::Mcvideo).then_some(5006);
        assert_eq!(map.subchannel.video_port, video_port);
        let ssrc = App::parse(&signals[0]).unwrap().ssrc;
        assert_eq!(map.control_ssrc, mbs.then_some(ssrc));
        assert_eq!(mapping(&signals[maps]), mbs.then_some(map));
    }
}

#[test]
fn the_control_ssrc_can_be_left_out_where_control_has_no_port() {
    for omit in [false, true] {
        let settings =
            json!({"mbs": true, "omit_shared_ssrc": omit, "subchannels": ["239.1.1.2:5002"]});
        let mut call = OnBearer::new(Service::Mcptt, settings);
        let sent = call.send("media", &RTP);
        let map = mapping(&call.signals(&sent)[0]).unwrap();
        assert_eq!(map.control_ssrc.is_none(), omit);
    }
}

#[test]
fn a_bearer_that_becomes_mbs_is_unmapped_in_its_old_protocol() {
    let mut call = OnBearer::new(Service::Mcptt, json!({}));
    call.send("media", &RTP);
    let bearer = merged(call.bearer.clone(), json!({"mbs": true}));
    call.rig.put_bearer("city", &bearer).unwrap();
    let mut sent = std::mem::take(&mut call.rig.out.sent);
    sent.extend(call.send("media", &RTP));
    let signals = call.signals(&sent);
    let heads: Vec<_> = signals.iter().map(|it| (it[0], &it[8..12])).collect();
    assert_eq!(heads, [(0x81, &b"MCMC"[..]), (0x80, b"MCSC")]);
}

#[test]
fn video_goes_once_to_its_own_port_even_under_the_ssrc_of_the_voice() {
    let mut call = OnBearer::new(Service::Mcvideo, json!({}));
    assert_eq!(ports(&call.send("video", &RTP)), [5000, 5006]);
    assert_eq!(ports(&call.send("media", &RTP)), [5002]);
}

#[test]
fn notification_and_idle_go_once_on_the_bearer_and_the_rest_stays_unicast() {
    let mut call = OnBearer::new(Service::Mcvideo, json!({}));
    let mut tell = |first_octet: u8, field: &str| {
        let packet =
            hex::decode(format!("{first_octet:02x}cc0003000000094d435631{field}")).unwrap();
        ports(&call.send("floor", &packet))
    };
    let unicast = [5002, 5012];
    // Transmission Idle starts no conversation, and Media Transmission Notification does.
    assert_eq!(tell(0x8f, "08020001"), unicast);
    assert_eq!(tell(0x86, "04026576"), [5000, 5004]);
    assert_eq!(tell(0x8e, "04026576"), unicast);
    assert_eq!(tell(0x86, "04026576"), [5004]);
    assert_eq!(tell(0x8f, "08020002"), [5004]);
    // Each listener's acknowledgement is the gateway's to send.
    assert_eq!(tell(0x9f, "08020003"), [5004, 6002, 6012]);
}

#[test]
fn a_controlling_call_puts_its_notification_its_video_and_its_idle_on_the_bearer() {
    let OnBearer { mut rig, .. } = OnBearer::new(Service::Mcvideo, json!({}));
    let hop = |port: u16| json!({"media": at(port), "floor": at(port + 2), "video": at(port + 4), "clear": true});
    let call = json!({
        "role": "controlling", "group": GROUP, "service": "mcvideo", "mbms": {"bearer": "city", "floor_key": "mkfc"},
        "legs": {"camera": {"video_ssrc": 7, "peer": hop(8000)}, "viewer": {"listening": true, "peer": hop(8010)}},
    });
    let reply = json!(rig.put_call("scene", &call).unwrap());
    let mut send = |leg: &str, stream: &str, packet: &[u8]| {
        let hop = &reply["legs"][leg]["peer"];
        let address = |it: &Value| it[stream].as_str().unwrap().parse().unwrap();
        ports(&deliver(&mut rig, address(&hop["local"]), address(hop), packet).unwrap())
    };
    let request = hex::decode("80cc0002000000094d435630").unwrap();
    let end_request = hex::decode("80cc0002000000094d435632").unwrap();
    let receive_request = hex::decode("84cc0002000000084d435630").unwrap();
    assert_eq!(send("camera", "floor", &request), [8002, 5000, 5004]);
    assert_eq!(send("camera", "video", &RTP), [0; 0]);
    assert!(send("viewer", "floor", &receive_request).contains(&8012));
    assert_eq!(send("camera", "video", &RTP), [5006]);
    let told = send("camera", "floor", &end_request);
    assert_eq!(told, [8002, 8012, 5004, 8002]);
    assert_eq!(send("camera", "floor", &request), [8002, 5004]);
}
