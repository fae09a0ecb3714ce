//! MB2-U (TS 29.468 7): each datagram to the BM-SC holds a whole IP packet.

use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};

const UDP: u8 = 17;
const UDP_HEADER_LEN: u16 = 8;
const IPV4_HEADER_LEN: u16 = 20;
const DONT_FRAGMENT: u8 = 0x40;

/// The inner IP and UDP headers: 28 octets over IPv4, 48 over IPv6.
pub(crate) type Headers = ArrayVec<u8, 48>;

#[derive(Clone, Copy, Debug)]
pub struct InnerPacket {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub traffic_class: u8,
    pub ttl: u8,
}

impl InnerPacket {
    /// Reads a datagram as the BM-SC would, and returns the inner UDP payload too.
    /// `None` unless it holds a whole IP packet with UDP inside. Checksums are not verified.
    pub fn parse(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let packet = SlicedPacket::from_ip(datagram).ok()?;
        let TransportSlice::Udp(udp) = packet.transport? else {
            return None;
        };
        let (source, destination, traffic_class, ttl): (IpAddr, IpAddr, _, _) = match packet.net? {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header();
                let class = ip.dcp().value() << 2 | ip.ecn().value();
                (ip.source().into(), ip.destination().into(), class, ip.ttl())
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header();
                let (class, hops) = (ip.traffic_class(), ip.hop_limit());
                (ip.source().into(), ip.destination().into(), class, hops)
            }
            NetSlice::Arp(_) => return None,
        };
        let inner = Self {
            source: SocketAddr::new(source, udp.source_port()),
            destination: SocketAddr::new(destination, udp.destination_port()),
            traffic_class,
            ttl,
        };
        Some((inner, udp.payload()))
    }

    /// `None` if the addresses are of different families or the payload does not fit.
    pub fn headers(&self, payload: &[u8]) -> Option<Headers> {
        let udp_len = u16::try_from(payload.len())
            .ok()?
            .checked_add(UDP_HEADER_LEN)?;
        let [len_high, len_low] = udp_len.to_be_bytes();
        let class = self.traffic_class;
        let mut headers = Headers::new();
        let addresses_at = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let [high, low] = udp_len.checked_add(IPV4_HEADER_LEN)?.to_be_bytes();
                // With Don't Fragment set, the identification may stay zero (RFC 6864 4.1).
                headers.extend([
                    0x45,
                    class,
                    high,
                    low,
                    0,
                    0,
                    DONT_FRAGMENT,
                    0,
                    self.ttl,
                    UDP,
                    0,
                    0,
                ]);
                headers.extend(source.octets().into_iter().chain(destination.octets()));
                let sum = checksum(&[&headers]);
                headers[10..12].copy_from_slice(&sum.to_be_bytes());
                12
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                headers.extend([
                    0x60 | class >> 4,
                    class << 4,
                    0,
                    0,
                    len_high,
                    len_low,
                    UDP,
                    self.ttl,
                ]);
                headers.extend(source.octets().into_iter().chain(destination.octets()));
                8
            }
            _ => return None,
        };
        headers.extend(
            [self.source.port(), self.destination.port(), udp_len]
                .into_iter()
                .flat_map(u16::to_be_bytes),
        );
        // The pseudo-headers of RFC 768 and RFC 8200 8.1 sum alike. Zero would mean "no checksum".
        let sum = match checksum(&[
            &headers[addresses_at..],
            &[0, UDP, len_high, len_low],
            payload,
        ]) {
            0 => u16::MAX,
            sum => sum,
        };
        headers.extend(sum.to_be_bytes());
        Some(headers)
    }
}

/// RFC 1071. Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> u16 {
    let sum_of = |part: &&[u8]| {
        let (words, rest) = part.as_chunks();
        let last = u32::from_be_bytes(std::array::from_fn(|i| rest.get(i).copied().unwrap_or(0)));
        words
            .iter()
            .map(|&word| u64::from(u32::from_be_bytes(word)))
            .sum::<u64>()
            + u64::from(last)
    };
    let mut sum: u64 = parts.iter().map(sum_of).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(source: &str, destination: &str) -> Option<String> {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        InnerPacket {
            source,
            destination,
            traffic_class: 0xb8,
            ttl: 16,
        }
        .headers(b"voice")
        .map(hex::encode)
    }

    /// The expected octets are Scapy's.
    #[test]
    fn inner_headers_match_an_independent_encoder() {
        assert_eq!(
            headers("192.0.2.1:20000", "239.1.1.2:5002").unwrap(),
            "45b80021000040001011b80fc0000201ef0101024e20138a000da751"
        );
        assert_eq!(
            headers("[2001:db8::1]:20000", "[ff0e::1:2]:5002").unwrap(),
            "6b800000000d111020010db8000000000000000000000001ff0e00000000000000000000000100024e20138a000d2c8b"
        );
        assert_eq!(headers("192.0.2.1:20000", "[ff0e::1:2]:5002"), None);
    }

    #[test]
    fn reads_back_whole_packets_only() {
        for (source, destination) in [
            ("192.0.2.1:20000", "239.1.1.2:5002"),
            ("[2001:db8::1]:20000", "[ff0e::1:2]:5002"),
        ] {
            let mut datagram = hex::decode(headers(source, destination).unwrap()).unwrap();
            datagram.extend(b"voice");
            let (inner, payload) = InnerPacket::parse(&datagram).unwrap();
            assert_eq!(inner.source.to_string(), source);
            assert_eq!(inner.destination.to_string(), destination);
            assert_eq!((inner.traffic_class, inner.ttl), (0xb8, 16));
            assert_eq!(payload, b"voice");
            assert!(InnerPacket::parse(&datagram[..datagram.len() - 1]).is_none());
        }
    }
}
