use super::*;

const SSRC: Ssrc = Ssrc(0x1111_1111);
/// The group `sip:g@x.io` and the TMGI `00000100f110`.
const GROUP_AND_TMGI: &str = "020a7369703a6740782e696f010600000100f110";

fn mapping(media: &str, floor_port: Option<u16>, video_port: Option<u16>) -> Mapping {
    Mapping {
        subchannel: Subchannel {
            media: media.parse().unwrap(),
            floor_port,
            video_port,
        },
        lines: MediaLines {
            audio: 1,
            floor: 2,
            video: 3,
        },
        control_ssrc: None,
        fec: None,
    }
}

fn encoded(protocol: Protocol, message: BearerMessage) -> String {
    hex::encode(message.encode(protocol, "sip:g@x.io", SSRC).unwrap())
}

fn tmgi() -> Tmgi {
    Tmgi::new(&[0, 0, 1, 0, 0xf1, 0x10]).unwrap()
}

/// The expected octets were checked with Alea's Wireshark dissector.
#[test]
fn encodes_the_known_messages() {
    let encode = |message: BearerMessage| {
        let packet = message.encode(Protocol::Mcmc, "sip:fire-1@example.org", Ssrc(0x0bad_cafe));
        hex::encode(packet.unwrap())
    };
    let map = |tmgi: &[u8], media: &str, floor_port| {
        encode(BearerMessage::Map(
            &Tmgi::new(tmgi).unwrap(),
            mapping(media, floor_port, None),
        ))
    };
    let common = "0badcafe4d434d4302167369703a666972652d31406578616d706c652e6f7267";
    assert_eq!(
        map(
            &[0, 0, 0x2a, 0, 0xf1, 0x10],
            "233.252.0.1:40000",
            Some(40002)
        ),
        format!("80cc000e{common}010600002a00f110000e120000009c4200009c40e9fc0001")
    );
    assert_eq!(
        map(&[0, 0, 0x2a], "[ff0e::db8:0:1]:40000", None),
        format!("80cc0010{common}010300002a0000000016101000009c40ff0e00000000000000000db800000001")
    );
    let place = mapping("233.252.0.1:40000", None, None);
    assert_eq!(
        encode(BearerMessage::Unmap(&tmgi(), place)),
        format!("81cc0008{common}")
    );
    assert_eq!(encode(BearerMessage::Paging), format!("82cc0008{common}"));
}

#[test]
fn on_mbs_map_and_unmap_both_name_the_subchannel_and_its_control_ssrc() {
    let place = Mapping {
        control_ssrc: Some(SSRC),
        ..mapping("239.1.1.2:5002", Some(5004), None)
    };
    let rest =
        format!("cc000c111111114d435343{GROUP_AND_TMGI}001212000000138c111111110000138aef010102");
    assert_eq!(
        encoded(Protocol::Mcsc, BearerMessage::Map(&tmgi(), place)),
        format!("80{rest}")
    );
    assert_eq!(
        encoded(Protocol::Mcsc, BearerMessage::Unmap(&tmgi(), place)),
        format!("81{rest}")
    );
    assert_eq!(
        encoded(Protocol::Mcsc, BearerMessage::Paging),
        "82cc0005111111114d435343020a7369703a6740782e696f"
    );
}

#[test]
fn mcvideo_has_the_control_port_then_the_video_port_then_the_audio_port() {
    let apart = mapping("239.1.1.2:5002", Some(5004), Some(5006));
    assert_eq!(
        encoded(Protocol::Mcv3, BearerMessage::Map(&tmgi(), apart)),
        format!(
            "80cc000d111111114d435633{GROUP_AND_TMGI}00163120000000000000138c0000138e0000138aef010102"
        )
    );
    let shared = mapping("239.1.1.2:5002", None, None);
    assert_eq!(
        encoded(Protocol::Mcv3, BearerMessage::Map(&tmgi(), shared)),
        format!("80cc000b111111114d435633{GROUP_AND_TMGI}000e3000000000000000138aef010102")
    );
    let on_mbs = Mapping {
        control_ssrc: Some(SSRC),
        ..apart
    };
    assert_eq!(
        encoded(Protocol::Mcv5, BearerMessage::Map(&tmgi(), on_mbs)),
        format!(
            "80cc000e111111114d435635{GROUP_AND_TMGI}001a3120000000000000138c111111110000138e0000138aef010102"
        )
    );
}

#[test]
fn every_form_of_a_subchannel_is_read_back_and_no_part_of_one() {
    for protocol in Protocol::ALL {
        for form in 0..32 {
            let has = |bit: u8| form >> bit & 1 == 1;
            let media = if has(0) {
                "[ff0e::1]:5002"
            } else {
                "239.1.1.2:5002"
            };
            let video_port = (protocol.is_video() && has(2)).then_some(5006);
            let sent = Mapping {
                control_ssrc: (protocol.is_mbs() && has(3)).then_some(SSRC),
                fec: (protocol.is_video() && has(4)).then_some(FecStream {
                    line: 4,
                    port: 5008,
                }),
                ..mapping(media, has(1).then_some(5004), video_port)
            };
            let value = sent.encode(protocol);
            let read = Mapping::decode(protocol, &value).unwrap();
            assert_eq!(
                read,
                Mapping {
                    lines: read.lines,
                    ..sent
                }
            );
            assert_eq!(read.encode(protocol), value);
            for cut in 1..4 {
                assert_eq!(Mapping::decode(protocol, &value[..value.len() - cut]), None);
            }
        }
    }
}

#[test]
fn a_port_above_65535_and_an_ssrc_on_mbms_are_malformed() {
    let decode = |protocol, value| Mapping::decode(protocol, &hex::decode(value).unwrap());
    assert_eq!(decode(Protocol::Mcmc, "10000001138aef010102"), None);
    assert_eq!(decode(Protocol::Mcmc, "1000000011110000138aef010102"), None);
    assert!(decode(Protocol::Mcsc, "1000000011110000138aef010102").is_some());
}
