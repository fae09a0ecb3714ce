//! Frames are compared with those that `etherparse` builds.

use etherparse::{IpDscp, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, VlanId};

use super::*;

const ENDS: [(&str, &str); 2] = [
    ("192.0.2.1", "198.51.100.255:5004"),
    ("2001:db8::1", "[2001:db8:ffff::2]:5004"),
];

fn path(source: &str, vlan: Option<u16>) -> Path {
    Path {
        device: 0,
        next_hop: Mac([2, 0, 0, 0, 0, 2]),
        own: Mac([2, 0, 0, 0, 0, 1]),
        vlan,
        source: source.parse().unwrap(),
        hop_limit: 61,
        mtu: 1500,
    }
}

fn write(path: &Path, to: &str, parts: &[&[u8]]) -> Option<Vec<u8>> {
    let datagram = Outgoing {
        source_port: 20_000,
        to: to.parse().unwrap(),
        traffic_class: 0xb8,
        parts,
    };
    let mut frame = [0xaa; MAX_FRAME_LEN];
    let len = datagram.write(path, &mut frame)?;
    Some(frame[..len].to_vec())
}

fn reference(path: &Path, to: &str, payload: &[u8]) -> Vec<u8> {
    let to: SocketAddr = to.parse().unwrap();
    let ip = match (path.source, to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut header =
                Ipv4Header::new(0, 61, IpNumber::UDP, from.octets(), to.octets()).unwrap();
            header.dscp = IpDscp::try_new(46).unwrap();
            IpHeaders::Ipv4(header, Default::default())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                traffic_class: 0xb8,
                hop_limit: 61,
                source: from.octets(),
                destination: to.octets(),
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => unreachable!(),
    };
    let ethernet = PacketBuilder::ethernet2(path.own.0, path.next_hop.0);
    let builder = match path.vlan {
        Some(id) => ethernet.single_vlan(VlanId::try_new(id).unwrap()).ip(ip),
        None => ethernet.ip(ip),
    };
    let mut frame = Vec::new();
    let builder = builder.udp(20_000, to.port());
    builder.write(&mut frame, payload).unwrap();
    frame
}

#[test]
fn frames_equal_the_reference_and_are_read_back() {
    for (source, to) in ENDS {
        for vlan in [None, Some(0xabc)] {
            let path = path(source, vlan);
            for len in (0..70).chain([1451, 1452]) {
                let payload: Vec<u8> = (0..len).map(|n| (251 * n + len) as u8).collect();
                let (first, second) = payload.split_at(len / 3);
                let mut frame = write(&path, to, &[first, second]).unwrap();
                assert_eq!(frame, reference(&path, to, &payload), "{to}, {len} octets");

                // A card pads a short frame.
                frame.extend([0x55; 9]);
                let expected = Incoming {
                    source: SocketAddr::new(path.source, 20_000),
                    port: 5004,
                    payload: &payload,
                };
                assert_eq!(Incoming::parse(&frame), Some(expected));
            }
        }
    }
}

#[test]
fn a_checksum_of_zero_is_sent_as_all_ones() {
    for (source, to) in ENDS {
        let path = path(source, None);
        let probe = write(&path, to, &[&[0, 0]]).unwrap();
        let cancelling = &probe[probe.len() - 4..][..2];
        let frame = write(&path, to, &[cancelling]).unwrap();
        assert_eq!(frame[frame.len() - 4..][..2], [0xff, 0xff]);
        assert!(Incoming::parse(&frame).is_some());
    }
}

#[test]
fn only_what_fits_the_path_is_written() {
    for ((source, to), most) in ENDS.into_iter().zip([1472, 1452]) {
        let mut path = path(source, Some(1));
        assert!(write(&path, to, &[&vec![0; most]]).is_some());
        assert!(write(&path, to, &[&vec![0; most + 1]]).is_none());
        path.mtu = 9000;
        let longest = write(&path, to, &[&vec![0; most + 18]]).unwrap();
        assert_eq!(longest.len(), MAX_FRAME_LEN);
        assert!(write(&path, to, &[&vec![0; most + 19]]).is_none());
    }
    assert!(write(&path(ENDS[0].0, None), ENDS[1].1, &[]).is_none());
}

#[test]
fn a_damaged_or_cut_frame_is_refused() {
    // An IPv6 header has no checksum, so damage shows only from its addresses on.
    for ((source, to), covered_from) in ENDS.into_iter().zip([14, 22]) {
        let frame = reference(&path(source, None), to, b"some voice");
        for len in 0..frame.len() {
            assert_eq!(Incoming::parse(&frame[..len]), None, "cut to {len}");
        }
        for bit in 8 * covered_from..8 * frame.len() {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Incoming::parse(&damaged), None, "bit {bit}");
        }
    }
}

#[test]
fn a_checksum_may_be_unfinished_and_over_ipv4_absent() {
    // The sums of the two pseudo-headers, for ten octets of UDP.
    for ((source, to), unfinished) in ENDS.into_iter().zip([0xed4f_u16, 0x5b90]) {
        let mut frame = reference(&path(source, None), to, b"ab");
        let at = frame.len() - 4;
        frame[at..at + 2].copy_from_slice(&unfinished.to_be_bytes());
        assert!(Incoming::parse(&frame).is_some(), "{to}");
        frame[at..at + 2].fill(0);
        assert_eq!(Incoming::parse(&frame).is_some(), !source.contains(':'));
    }
}
