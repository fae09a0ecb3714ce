//! Reading SDP as peers write it, and refusing what cannot be read.

use std::net::SocketAddr;

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::keys::Service::{Mcptt, Mcvideo};

const CONTROL: Stream = Stream::Control(Mcptt);
const FLOOR_SSRC: Number = Number::ControlSsrc(Mcptt);
const OFFER: &str = "v=0\r\no=- 7 7 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=audio 5000 RTP/AVP 97 0\r\na=rtpmap:97 AMR-WB/16000\r\n\
    m=application 5002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=7\r\n";

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn parameters(fmtp: &str) -> FloorParameters {
    FloorParameters::parse([fmtp].into_iter())
}

fn error(text: &str) -> String {
    Description::parse(text).err().unwrap().to_string()
}

#[test]
fn line_ends_and_padding_make_no_difference() {
    for text in [
        OFFER.to_owned(),
        OFFER.replace("\r\n", "\n"),
        OFFER.replace("\r\n", "\r"),
        OFFER.replace("\r\n", " \r\n\r\n\t "),
        OFFER.trim_end().to_owned(),
        format!("\u{feff}{OFFER}\0"),
    ] {
        let sdp = Description::parse(&text).unwrap();
        let audio = sdp.open(Stream::Audio).unwrap();
        assert_eq!(audio.address, address("192.0.2.1:5000"), "{text:?}");
        assert_eq!(audio.rtcp(), Some(address("192.0.2.1:5001")));
        let control = sdp.open(CONTROL).unwrap();
        assert_eq!(control.address, address("192.0.2.1:5002"));
        assert_eq!(control.floor_parameters().priority(), Some(7), "{text:?}");
    }
}

#[test]
fn a_control_line_is_known_in_every_spelling() {
    for line in ["udp mcptt", "UDP MCPTT", "UDP/MCPTT 100"] {
        let text = OFFER.replace("udp MCPTT", line);
        assert!(Description::parse(&text).unwrap().open(CONTROL).is_some());
    }
    for line in ["tcp MCPTT", "udp BFCP", "udp MCVideo"] {
        let text = OFFER.replace("udp MCPTT", line);
        assert!(Description::parse(&text).unwrap().find(CONTROL).is_none());
    }
}

#[test]
fn a_stream_overrides_the_sessions_address_and_direction() {
    let text = OFFER
        .replace("t=0 0", "t=0 0\na=sendonly")
        .replace("a=fmtp", "c=IN IP6 2001:db8::2\na=inactive\na=fmtp")
        .replace("a=rtpmap", "a=rtcp:6001 IN IP4 192.0.2.9\na=rtpmap");
    let sdp = Description::parse(&text).unwrap();
    let [audio, control] = &sdp.media[..] else {
        panic!("not two streams");
    };
    assert_eq!(audio.direction, Direction::SendOnly);
    assert_eq!(audio.rtcp(), Some(address("192.0.2.9:6001")));
    assert_eq!(control.direction, Direction::Inactive);
    assert_eq!(control.address, address("[2001:db8::2]:5002"));
}

#[test]
fn parameters_are_read_leniently_and_written_one_way() {
    for (given, written) in [
        (
            "MCPTT MC_Queueing:mc_priority=12:",
            "mc_queueing;mc_priority=12",
        ),
        (
            "MCPTT MCPTT mc_priority = 3 ; mc_granted;",
            "mc_priority=3;mc_granted",
        ),
        ("MCPTT mc_priority=3;mc_priority=9", "mc_priority=3"),
        (
            "MCPTT mc_priority=256;mc_queueing=1;mc_floor_ssrc=4294967296;mc_ssrc",
            "",
        ),
        ("MCPTT mc_queing;Vendor=X", "mc_queing;Vendor=X"),
        ("MCPTT", ""),
    ] {
        assert_eq!(parameters(given).to_string(), written, "{given}");
    }
}

#[test]
fn codecs_are_alike_if_their_payloads_are() {
    let codec = |rtpmap, fmtp| Codec::new(96, Some(rtpmap), fmtp).unwrap();
    let plain = codec("AMR-WB/16000", None);
    assert!(plain.is_like(&codec("amr-wb/16000/1", Some("octet-align=0; max-red=0"))));
    assert!(!plain.is_like(&codec("AMR-WB/16000", Some("max-red=0; octet-align=1"))));
    assert!(!plain.is_like(&codec("AMR-WB/16000/2", None)));
    assert!(!plain.is_like(&codec("AMR/8000", None)));
    assert_eq!(Codec::new(8, None, None).unwrap().to_string(), "PCMA/8000");
    assert_eq!(Codec::new(96, None, None), None);
}

#[test]
fn an_error_names_its_line() {
    for (from, to, expected) in [
        ("v=0", "v=1", "line 1: an SDP begins with v=0"),
        ("s=-", "subject", "line 3: expected a lower-case letter"),
        ("s=-", "s=\u{1b}[2J", "line 3: it holds a control character"),
        (
            "c=IN IP4 192.0.2.1",
            "c=IN IP4 pbx.example.org",
            "line 4: expected an IP address",
        ),
        (
            "c=IN IP4 192.0.2.1",
            "c=192.0.2.1",
            "line 4: expected an address like",
        ),
        ("c=IN IP4 192.0.2.1", "b=AS:40", "line 6: no c= line"),
        ("audio 5000", "audio 65536", "line 6: expected a port"),
        (
            "RTP/AVP 97 0",
            "RTP/AVP 128",
            "line 6: expected payload types",
        ),
        ("5002 udp MCPTT", "5002", "line 8: expected m="),
        (
            "a=rtpmap",
            "a=rtcp:x\r\na=rtpmap",
            "line 7: expected a port",
        ),
        ("a=fmtp", "v=0\r\na=fmtp", "line 9: a second v= line"),
    ] {
        let found = error(&OFFER.replace(from, to));
        assert!(found.starts_with(expected), "{found}");
    }
    assert_eq!(error(" \r\n"), "the SDP is empty");
    assert_eq!(error("v=0"), "the SDP has no m= line");
}

#[test]
fn every_size_has_a_limit() {
    let with = |line: &str, count| error(&format!("{OFFER}{}", line.repeat(count)));
    assert!(with("a=x\n", 10_000).contains("at most 32768 octets"));
    assert!(with("a=x\n", 2000).contains("at most 1024 lines"));
    assert!(with("m=video 0 RTP/AVP 31\n", 15).contains("at most 16 m= lines"));
    let formats = OFFER.replace(" 97 0", &" 0".repeat(129));
    assert!(error(&formats).contains("at most 128 formats"));
}

#[test]
fn keys_can_be_hidden_and_put_back() {
    let key = "c2VjcmV0IGtleSBhbmQgc2FsdCwgMzAgb2N0ZXRz";
    let lines = format!(
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{key}\r\n a=Crypto:inline:{key}\r\nk=base64:{key}\r\n"
    );
    let text = OFFER.replace("a=rtpmap", &format!("{lines}a=rtpmap"));
    let hidden = hide_keys(&text);
    assert!(has_keys(&text) && !has_keys(&hidden) && !hidden.contains(key));
    let restore = |text: &str, earlier: &str| {
        restore_keys(text, earlier).map(|it| it.map(|it| it.to_string()))
    };
    assert_eq!(restore(&hidden, &text), Ok(Some(text.clone())));
    let moved = |text: &str| text.replace("5000", "5004");
    assert_eq!(restore(&moved(&hidden), &text), Ok(Some(moved(&text))));
    assert_eq!(restore(&text, OFFER), Ok(None));
    let unknown = restore(&hidden, OFFER).unwrap_err().to_string();
    assert!(unknown.starts_with("line 7: its key has been hidden"));
}

#[test]
fn lines_are_written_in_the_order_of_the_rfc() {
    let origin = Origin {
        session_id: 5,
        version: 2,
        address: [192, 0, 2, 7].into(),
    };
    let mut session = Section::default();
    session.extend(["a=x", "b=AS:38"]);
    let mut audio = Section::media("audio", 5000, "RTP/AVP", 0);
    audio.extend(["a=ptime:20", "b=AS:25", "i=speech"]);
    let expected = "v=0|o=- 5 2 IN IP4 192.0.2.7|s=-|c=IN IP4 192.0.2.7|b=AS:38|t=0 0|a=x|\
        m=audio 5000 RTP/AVP 0|i=speech|b=AS:25|a=ptime:20|";
    assert_eq!(
        *write(origin, &session, &[audio]),
        expected.replace('|', "\r\n")
    );
}

/// The samples lie in the folder `sdp`, beside the file that `MCX_PEER_VECTORS` names.
#[test]
#[ignore = "needs MCX_PEER_VECTORS"]
fn the_shapes_of_peers_are_read() {
    let vectors = std::path::PathBuf::from(std::env::var_os("MCX_PEER_VECTORS").unwrap());
    let entries = std::fs::read_dir(vectors.with_file_name("sdp")).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let texts = paths.iter().map(|it| std::fs::read_to_string(it).unwrap());
    let texts: Vec<_> = texts.collect();
    let samples: Vec<_> = texts
        .iter()
        .map(|it| Description::parse(it).unwrap())
        .collect();
    let sample = |number: usize| &samples[number - 1];
    let audio = |number| sample(number).open(Stream::Audio).unwrap();
    let control = |number| sample(number).open(CONTROL).unwrap();
    let floor = |number| control(number).floor_parameters();

    assert_eq!(audio(1).rtcp(), None);
    assert_eq!(
        floor(1).to_string(),
        "mc_priority=5;mc_granted;mc_implicit_request"
    );
    assert_eq!(audio(2).rtcp(), Some(address("192.0.2.20:41001")));
    assert_eq!(floor(2).get(FLOOR_SSRC), Some(3_000_000_001));
    assert_eq!(floor(3).get(FLOOR_SSRC), Some(1_234_500_002));
    assert_eq!(floor(3).get(Number::AudioSsrc(Mcptt)), Some(1_234_500_003));
    assert!(sample(4).find(CONTROL).is_none());
    assert!(
        sample(4)
            .session
            .iter()
            .any(|it| it.attribute("key-mgmt").is_some())
    );
    assert_eq!(audio(4).ssrc(), Some(1_234_500_004));
    assert_eq!(floor(5).get(FLOOR_SSRC), Some(3_000_000_005));
    assert_eq!(control(6).address, address("198.51.100.6:51010"));
    assert_eq!(floor(6).get(FLOOR_SSRC), None);
    let video = sample(7)
        .open(Stream::Control(Mcvideo))
        .unwrap()
        .floor_parameters();
    assert_eq!(video.get(Number::ControlSsrc(Mcvideo)), Some(3_000_000_007));
    assert_eq!(sample(8).position(Stream::Audio), Some(0));
    assert_eq!(control(8).address, address("233.252.0.8:52000"));
    assert_eq!(control(9).address, address("[2001:db8::9]:45010"));
    assert!(floor(9).has(Flag::Queueing) && floor(9).priority() == Some(12));
    assert_eq!(control(10).address.port(), 46001);
    assert_eq!(audio(10).rtcp(), Some(address("192.0.2.101:46005")));
    assert!(!floor(10).has(Flag::Queueing) && floor(10).has(Flag::Granted));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_edit_of_an_offer_causes_a_panic(at in 0..OFFER.len(), cut in 0..20_usize, new in "[ -~\r\né]{0,12}") {
        let text = [&OFFER[..at], &new, OFFER.get(at + cut..).unwrap_or_default()].concat();
        if let Ok(sdp) = Description::parse(&text) {
            for media in &sdp.media {
                let written = media.floor_parameters().to_string();
                prop_assert_eq!(parameters(&written), media.floor_parameters());
                prop_assert!(media.codecs().len() <= media.formats.len());
            }
        }
    }
}
