//! RTCP framing, and the APP header and field layout that all control messages share
//! (TS 24.380 8.1).

use arrayvec::ArrayVec;

pub use crate::ssrc::Ssrc;

/// Octets before the first field: RTCP header, SSRC and name.
pub(crate) const HEADER_LEN: usize = 12;
/// The longest message that is encoded. With its SRTCP trailer it fits a 1500-octet MTU.
pub const MAX_MESSAGE_LEN: usize = 1400;
/// The subtype bit that asks for an acknowledgement.
pub(crate) const ACK_BIT: u8 = 0x10;

const VERSION_2: u8 = 0x80;
const PADDING_BIT: u8 = 0x20;
const SUBTYPE_MASK: u8 = 0x1f;
const APP: u8 = 204;
/// Field IDs from here up have a 16-bit length (8.1.3).
const FIRST_LONG_FIELD: u8 = 192;

/// An encoded message. It lives on the stack, so building one allocates nothing.
pub type Encoded = ArrayVec<u8, MAX_MESSAGE_LEN>;

/// The four-letter name of an APP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AppName(pub [u8; 4]);

impl AppName {
    /// Floor control (8.2).
    pub const FLOOR: Self = Self(*b"MCPT");
    /// MBMS subchannel control (8.4).
    pub const MBMS: Self = Self(*b"MCMC");
    /// 5G MBS subchannel control (8.6).
    pub(crate) const MBS: Self = Self(*b"MCSC");
    /// What early Release 13 called [`Self::MBMS`].
    pub(crate) const OLD_MBMS: Self = Self(*b"MCCP");
    /// Call control of a pre-established session (8.3).
    pub const SESSION: Self = Self(*b"MCPC");

    /// Whether TS 24.380 or TS 24.581 (MCVideo) defines this name.
    pub(crate) fn is_mission_critical(self) -> bool {
        matches!(
            &self.0,
            b"MCPT"
                | b"MCPC"
                | b"MCMC"
                | b"MCCP"
                | b"MCNC"
                | b"MCSC"
                | [b'M', b'C', b'V', b'0'..=b'5']
        )
    }
}

/// Why octets cannot be split into packets and fields, or put together from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// A packet is cut short, or is not of RTP version 2.
    #[error("not a sequence of whole RTCP packets")]
    BadPacket,
    /// A field's length reaches beyond its message.
    #[error("a field runs past the end of its message")]
    FieldOverrun,
    /// A value does not fit its length field, or the message exceeds [`MAX_MESSAGE_LEN`].
    #[error("a field or message is too long to encode")]
    TooLong,
}

/// A datagram that consists of one or more whole RTCP packets.
#[derive(Clone, Copy, Debug)]
pub struct Compound<'a>(&'a [u8]);

impl<'a> Compound<'a> {
    /// Checks that the lengths of the packets add up to the datagram.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, FrameError> {
        let mut rest = datagram;
        loop {
            (_, rest) = split_packet(rest).ok_or(FrameError::BadPacket)?;
            if rest.is_empty() {
                return Ok(Self(datagram));
            }
        }
    }

    /// Every packet, in wire order.
    pub fn packets(self) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let packet;
            (packet, rest) = split_packet(rest)?;
            Some(packet)
        })
    }

    /// The mission-critical control messages, wherever they stand.
    pub(crate) fn control_messages(self) -> impl Iterator<Item = &'a [u8]> {
        self.packets().filter(|packet| is_control(packet))
    }

    /// Everything but the control messages: reports, source descriptions and the like.
    pub(crate) fn reports(self) -> impl Iterator<Item = &'a [u8]> {
        self.packets().filter(|packet| !is_control(packet))
    }

    pub(crate) fn has_control(self) -> bool {
        self.packets().any(is_control)
    }
}

/// Whether one packet of a [`Compound`] is a mission-critical control message.
pub(crate) fn is_control(packet: &[u8]) -> bool {
    App::parse(packet).is_some_and(|app| app.name.is_mission_critical())
}

fn split_packet(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let &[first, _, high, low] = bytes.first_chunk()?;
    if first & 0xc0 != VERSION_2 {
        return None;
    }
    bytes.split_at_checked((usize::from(u16::from_be_bytes([high, low])) + 1) * 4)
}

/// One RTCP APP packet.
#[derive(Clone, Copy, Debug)]
pub struct App<'a> {
    /// The name, which tells the protocol.
    pub name: AppName,
    /// The subtype: all five bits, the acknowledgement bit included.
    pub subtype: u8,
    /// The sender's SSRC.
    pub ssrc: Ssrc,
    body: &'a [u8],
}

impl<'a> App<'a> {
    /// Reads one packet of a [`Compound`]. `None` if it is not an APP packet.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (header, mut body) = packet.split_first_chunk::<HEADER_LEN>()?;
        let &[first, APP, _, _, s0, s1, s2, s3, n0, n1, n2, n3] = header else {
            return None;
        };
        if first & PADDING_BIT != 0 {
            // RFC 3550 6.4.1: the last octet counts the padding.
            let padding = usize::from(*body.last()?);
            body = body.get(..body.len().checked_sub(padding)?)?;
        }
        Some(Self {
            name: AppName([n0, n1, n2, n3]),
            subtype: first & SUBTYPE_MASK,
            ssrc: Ssrc(u32::from_be_bytes([s0, s1, s2, s3])),
            body,
        })
    }

    /// Reads an MBMS or MBS message whose name stands where the SSRC belongs, which is how an
    /// announcement is reportedly sent (8.4.7). Its SSRC reads as 0.
    pub(crate) fn parse_without_ssrc(packet: &'a [u8]) -> Option<Self> {
        let (&[first, APP, _, _], rest) = packet.split_first_chunk()? else {
            return None;
        };
        let (&name, body) = rest.split_first_chunk()?;
        let name = AppName(name);
        matches!(name, AppName::MBMS | AppName::MBS).then_some(Self {
            name,
            subtype: first & SUBTYPE_MASK,
            ssrc: Ssrc(0),
            body,
        })
    }

    /// The fields in wire order. Ends after the first error.
    pub(crate) fn fields(self) -> impl Iterator<Item = Result<RawField<'a>, FrameError>> + Clone {
        self.fields_with(|_, declared, _| declared)
    }

    /// As [`fields`](Self::fields), for messages in which a length octet may be wrong.
    pub(super) fn fields_with(
        self,
        value_len: ValueLen,
    ) -> impl Iterator<Item = Result<RawField<'a>, FrameError>> + Clone {
        let mut rest = self.body;
        std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let split = split_field(rest, value_len);
            rest = split.map_or(&[], |(_, after)| after);
            Some(
                split
                    .map(|(field, _)| field)
                    .ok_or(FrameError::FieldOverrun),
            )
        })
    }
}

/// A field whose value has not been interpreted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RawField<'a> {
    /// The field's ID.
    pub id: u8,
    /// The value, without its length and padding.
    pub value: &'a [u8],
}

/// A value's true length, from the field's ID, its declared length and the octets that follow.
type ValueLen = fn(u8, usize, &[u8]) -> usize;

fn split_field(bytes: &[u8], value_len: ValueLen) -> Option<(RawField<'_>, &[u8])> {
    let (id, start, len) = match *bytes {
        [id, high, low, ..] if id >= FIRST_LONG_FIELD => (id, 3, u16::from_be_bytes([high, low])),
        [id, len, ..] if id < FIRST_LONG_FIELD => (id, 2, u16::from(len)),
        _ => return None,
    };
    let end = start + value_len(id, usize::from(len), bytes.get(start..)?);
    let value = bytes.get(start..end)?;
    let rest = bytes.get(end.next_multiple_of(4)..).unwrap_or_default();
    Some((RawField { id, value }, rest))
}

/// Builds one APP packet.
#[derive(Debug)]
pub(crate) struct Writer(Encoded);

impl Writer {
    pub(crate) fn new(name: AppName, subtype: u8, ssrc: Ssrc) -> Self {
        let mut bytes = Encoded::new();
        bytes.extend([VERSION_2 | (subtype & SUBTYPE_MASK), APP, 0, 0]);
        bytes.extend(ssrc.0.to_be_bytes());
        bytes.extend(name.0);
        Self(bytes)
    }

    /// Appends a field. On error the message is as it was.
    pub(crate) fn field(&mut self, id: u8, value: &[u8]) -> Result<&mut Self, FrameError> {
        let [high, low] = u16::try_from(value.len())
            .map_err(|_| FrameError::TooLong)?
            .to_be_bytes();
        let head: &[u8] = match (id >= FIRST_LONG_FIELD, high) {
            (true, _) => &[id, high, low],
            (false, 0) => &[id, low],
            (false, _) => return Err(FrameError::TooLong),
        };
        let taken = (head.len() + value.len()).next_multiple_of(4);
        if taken > self.0.remaining_capacity() {
            return Err(FrameError::TooLong);
        }
        let padded = head
            .iter()
            .chain(value)
            .copied()
            .chain(std::iter::repeat(0));
        self.0.extend(padded.take(taken));
        Ok(self)
    }

    pub(crate) fn finish(mut self) -> Encoded {
        let words = (self.0.len() / 4 - 1) as u16;
        self.0[2..4].copy_from_slice(&words.to_be_bytes());
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn walks_two_messages_in_one_datagram() {
        let datagram =
            hex::decode("8acc0004a1b2c3d44d4350540a0200020c02040085cc0003a1b2c3d44d43505408020004")
                .unwrap();
        let compound = Compound::parse(&datagram).unwrap();
        let subtypes: Vec<_> = compound
            .packets()
            .map(|p| App::parse(p).unwrap().subtype)
            .collect();
        assert_eq!(subtypes, [10, 5]);
        assert!(compound.has_control());
    }

    #[test]
    fn refuses_what_is_not_whole_packets() {
        for bad in [
            "",
            "80cc",
            "80cc0003112233444d435054",
            "80cc0002112233444d43505400",
            "40cc0000",
        ] {
            assert!(
                Compound::parse(&hex::decode(bad).unwrap()).is_err(),
                "{bad}"
            );
        }
    }

    #[test]
    fn short_and_long_fields_are_padded_to_words() {
        let mut writer = Writer::new(AppName::FLOOR, 5, Ssrc(0xa1b2_c3d4));
        writer
            .field(99, &[0xaa, 0xbb, 0xcc])
            .unwrap()
            .field(200, &[1, 2, 3])
            .unwrap();
        writer.field(8, &[0, 5]).unwrap();
        assert_eq!(writer.field(1, &[0; 256]).unwrap_err(), FrameError::TooLong);
        let message = writer.finish();
        assert_eq!(
            hex::encode(&message),
            "85cc0007a1b2c3d44d4350546303aabbcc000000c80003010203000008020005"
        );
        let ids: Vec<_> = App::parse(&message)
            .unwrap()
            .fields()
            .map(|f| f.unwrap().id)
            .collect();
        assert_eq!(ids, [99, 200, 8]);
    }

    #[test]
    fn a_field_past_the_end_is_an_error() {
        let message = hex::decode("85cc0003a1b2c3d44d43505408090004").unwrap();
        let fields: Vec<_> = App::parse(&message).unwrap().fields().collect();
        assert_eq!(fields, [Err(FrameError::FieldOverrun)]);
    }
}
