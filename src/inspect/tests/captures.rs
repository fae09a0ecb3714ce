//! File formats, link types, damage, and the written capture.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use pcap_file::pcapng::{Block, PcapNgReader};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::build::{self, ETHERNET, Order, RAW, block, ipv4, ipv6, pcap, pcapng};
use super::*;

const LITTLE: Order = u32::to_le_bytes;
type Wrap = fn(&[u8]) -> Vec<u8>;

/// Link type, link header and the layers above it.
const STACKS: [(u32, &str, Wrap); 19] = [
    (ETHERNET, "020000000001 020000000002 0800", ipv4),
    (
        ETHERNET,
        "020000000001 020000000002 86dd",
        build::ipv6_with_extensions,
    ),
    (ETHERNET, "020000000001 020000000002 8100 0064 0800", ipv4),
    (
        ETHERNET,
        "020000000001 020000000002 88a8 0001 8100 0064 86dd",
        ipv6,
    ),
    (113, "0000 0304 0006 0000000000000000 0800", ipv4),
    (276, "86dd 0000 00000001 0304 00 06 0000000000000000", ipv6),
    (RAW, "", ipv6),
    (228, "", ipv4),
    (229, "", ipv6),
    (0, "1e000000", ipv6),
    (108, "00000002", ipv4),
    (RAW, "", |payload| ipv4(&ipv6(payload))),
    (RAW, "", |payload| ipv6(&ipv4(payload))),
    (12, "", ipv4),
    (14, "", ipv6),
    (RAW, "", |payload| gtp_u("30", "", &ipv4(payload))),
    (RAW, "", |payload| {
        gtp_u("36", "00070085 01100900", &ipv6(payload))
    }),
    (RAW, "", |payload| vxlan(&ipv4(payload))),
    (RAW, "", |payload| {
        vxlan(&gtp_u("32", "00070000", &ipv4(payload)))
    }),
];

fn to_port(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = etherparse::PacketBuilder::ipv4([198, 51, 100, 1], [198, 51, 100, 2], 64);
    builder
        .udp(50_000, port)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

fn gtp_u(flags: &str, options: &str, packet: &[u8]) -> Vec<u8> {
    let len = octets(options).len() + packet.len();
    let header = octets(&format!("{flags}ff{len:04x} 00000007 {options}"));
    to_port(2152, &[&header, packet].concat())
}

fn vxlan(packet: &[u8]) -> Vec<u8> {
    let headers = octets("08000000 00000700 020000000001 020000000002 0800");
    to_port(4789, &[&headers, packet].concat())
}

fn frames_in(path: &std::path::Path) -> Vec<Vec<u8>> {
    let blocks = PcapNgReader::new(fs::File::open(path).unwrap()).unwrap();
    let frame = |block: Result<_, _>| match block.unwrap() {
        Block::EnhancedPacket(packet) => Some(packet.data.into_owned()),
        _ => None,
    };
    blocks.into_iter().filter_map(frame).collect()
}

#[test]
fn every_stack_is_read_and_written_as_if_it_had_been_sent_clear() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("clear.pcapng");
    for (link, header, wrap) in STACKS {
        let frame = |payload| [octets(header), wrap(&octets(payload))].concat();
        let sent = [REQUEST_SRTCP, "0102", GROUP_SRTP].map(frame);
        for format in [pcap, pcapng] {
            for order in [LITTLE, u32::to_be_bytes] {
                let words = ["-", "--write", path.to_str().unwrap()];
                let record = record(keyed(&words), &format(order, link, &sent));
                assert_eq!(record["clear"], REQUEST, "{link} {header}");
                assert_eq!(record["time"], "2023-11-14T22:13:20.250000Z");
                assert_eq!(frames_in(&path), [REQUEST, "0102", RTP].map(frame));
            }
        }
    }
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn mb2u_shows_both_pairs_of_addresses() {
    let record = record(args(&["-"]), &build::capture_of(&[ipv6(&octets(REQUEST))]));
    assert_eq!(record["destination"], "[2001:db8::2]:20001");
    let outer = json!({"source": "192.0.2.1:5002", "destination": "192.0.2.2:20001"});
    assert_eq!(record["mb2u"], outer);
}

#[test]
fn sections_may_differ_and_other_blocks_are_passed_over() {
    let packet = ipv4(&octets(REQUEST));
    let file = [
        pcapng(
            u32::to_be_bytes,
            0,
            &[[&[0, 0, 0, 2], &packet[..]].concat()],
        ),
        pcapng(LITTLE, RAW, &[]),
        block(LITTLE, 4, &[u32::MAX], &[]),
        block(LITTLE, 3, &[packet.len() as u32], &packet),
    ];
    let lines = json_lines(args(&["-"]), &file.concat());
    assert_eq!(lines[2]["summary"]["statuses"], json!({"clear": 2}));
}

#[test]
fn frames_without_a_whole_datagram_say_why() {
    let whole = ipv4(&octets(GROUP_SRTP));
    let changed = |at: usize, octet| {
        let mut frame = whole.clone();
        frame[at] = octet;
        pcap(LITTLE, RAW, &[frame])
    };
    let snapped = |kept: usize| {
        let mut file = pcap(LITTLE, RAW, &[whole[..kept].to_vec()]);
        file[36] = whole.len() as u8;
        file
    };
    for (file, status, note) in [
        (snapped(50), "snapped", "only 50 of 76 octets"),
        (snapped(10), "snapped", "only 10 of 76 octets"),
        (changed(25, 200), "malformed", "UDP length"),
        (changed(28, 0x8f), "malformed", "too short"),
        (changed(6, 0x20), "fragment", "not reassembled"),
        (changed(9, 6), "other", "IP protocol 6"),
        (pcap(LITTLE, ETHERNET, &[vec![6; 60]]), "other", "not IP"),
        (pcap(LITTLE, 105, &[vec![0]]), "unknown_link", "105"),
    ] {
        let record = record(keyed(&["-"]), &file);
        assert_eq!(record["status"], status, "{note}");
        assert!(record["note"].as_str().unwrap().contains(note), "{record}");
    }
    assert_eq!(record(args(&["-"]), &snapped(50))["rtp"]["sequence"], 1);
}

#[test]
fn a_cut_file_yields_what_precedes_the_cut() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("clear.pcapng");
    for format in [pcap, pcapng] {
        let file = format(LITTLE, RAW, &vec![ipv4(&octets(REQUEST)); 2]);
        let words = ["-", "-w", path.to_str().unwrap()];
        let (text, result) = printed(args(&words), &file[..file.len() - 5]);
        assert!(matches!(result, Err(Error::Truncated { packets: 1 })));
        assert!(text.ends_with("1 packet: 1 clear\n"), "{text}");
        assert_eq!(frames_in(&path).len(), 1);
        let result = printed(args(&["-"]), &file[..10]).1;
        assert!(matches!(result, Err(Error::Truncated { packets: 0 })));
    }
}

#[test]
fn damaged_and_foreign_files_are_refused_with_the_cause() {
    let mut huge = pcap(LITTLE, RAW, &[vec![0; 2 << 20]]);
    huge[35] = 0x7f;
    let start = pcapng(LITTLE, RAW, &[]);
    let after_start = |rest: Vec<u8>| [start.clone(), rest].concat();
    for (file, cause) in [
        (huge, "more than 1 MiB"),
        (
            after_start(block(LITTLE, 6, &[7, 0, 0, 0, 0], &[])),
            "damaged",
        ),
        (after_start(octets("06000000 0c000000 10000000")), "damaged"),
        (
            after_start(block(LITTLE, 1, &[1, 0], &[]).repeat(53_000)),
            "interface descriptions",
        ),
        (vec![], "empty"),
        (octets("1f8b0800"), "zcat"),
        (octets("89504e47"), "not pcap, pcapng or hex"),
        (b"hello".into(), "'h' is not a hex digit"),
    ] {
        let message = refusal(args(&["-"]), &file);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn the_input_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let [input, link] = ["a", "b"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&input, REQUEST).unwrap();
    fs::hard_link(&input, &link).unwrap();
    assert!(refusal(args(&[&input, "-w", &link]), &[]).contains("not the input"));
    assert_eq!(fs::read_to_string(&input).unwrap(), REQUEST);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_damage_gives_plain_text_or_an_error(
        stack in 0..STACKS.len(),
        next_generation: bool,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let (link, header, wrap) = STACKS[stack];
        let frames = [REQUEST, GROUP_SRTP].map(|p| [octets(header), wrap(&octets(p))].concat());
        let mut file = if next_generation { pcapng } else { pcap }(LITTLE, link, &frames);
        for (place, octet) in damage {
            *place.get_mut(&mut file) = octet;
        }
        let (text, result) = printed(args(&["-"]), &file);
        prop_assert!(result.is_err() || text.contains(" packet"));
        prop_assert!(text.chars().all(|c| c == '\n' || !c.is_control()));
    }
}

#[test]
fn other_udp_traffic_asks_for_no_key() {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    let mut rng = StdRng::seed_from_u64(1);
    let mut payloads = Vec::new();
    for number in 0..3000_u32 {
        let mut random = [0_u8; 120];
        rng.fill(&mut random);
        payloads.push(random.to_vec());
        // Ordinary SRTP, ordinary SRTCP, and a DNS reply whose ID looks like RTP's first octets.
        payloads.push([&octets("80600001 00000000 00000007"), &random[..]].concat());
        payloads.push([&octets("80c90001 00000007"), &random[..30]].concat());
        let id = 0x8000 + number;
        payloads.push(octets(&format!(
            "{id:04x} 8180 0001 0001 0000 0000 076578616d706c65036f726700 0001 0001 c00c 0001 0001 00000e10 0004 10000001"
        )));
    }
    let frames: Vec<_> = payloads.iter().map(|payload| ipv4(payload)).collect();
    let mut out = Vec::new();
    let args = Args {
        input: Some("-".into()),
        json: true,
        show: crate::inspect::Show::Summary,
        ..Args::default()
    };
    run_with_stdin(args, &mut &pcap(LITTLE, RAW, &frames)[..], &mut out).unwrap();
    let report: serde_json::Value = serde_json::from_slice(&out).unwrap();
    assert_eq!(report["summary"]["packets"], 12_000);
    assert_eq!(report["summary"]["missing_keys"], json!({}));
}
