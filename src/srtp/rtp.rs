//! SRTP packets (RFC 7714 8, RFC 4771 2):
//!
//! ```text
//! RTP header | ciphertext | tag (16) | MKI (4 or 8) | ROC (4, if carried)
//! ```

use std::num::NonZeroU16;

use super::{
    Error, PacketBuffer, PacketIndex, Roc, SessionKey, Ssrc,
    session::{Aead, Tag},
    trailer::Trailer,
};
use crate::keys::{Mki, MkiForm};

/// What a relay needs of an RTP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub sequence: u16,
    pub ssrc: Ssrc,
    /// With the CSRC list and the extension.
    pub len: usize,
}

impl Header {
    /// Without a CSRC list or an extension.
    pub const FIXED_LEN: usize = 12;

    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        let Some(&[first @ 0x80..=0xbf, _, high, low, _, _, _, _, a, b, c, d]) =
            packet.first_chunk()
        else {
            return Err(Error::Malformed);
        };
        let mut len = Self::FIXED_LEN + 4 * usize::from(first & 0x0f);
        if first & 0x10 != 0 {
            let Some(&[_, _, high, low]) = packet.get(len..len + 4) else {
                return Err(Error::Malformed);
            };
            len += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        }
        if len > packet.len() {
            return Err(Error::Malformed);
        }
        Ok(Self {
            sequence: u16::from_be_bytes([high, low]),
            ssrc: Ssrc(u32::from_be_bytes([a, b, c, d])),
            len,
        })
    }
}

/// What follows the tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub mki: MkiForm,
    /// The ROC is carried when the sequence number is a multiple of this (RFC 4771, mode 3).
    pub roc_rate: Option<NonZeroU16>,
}

impl Layout {
    /// TS 33.180 E.2.2.
    pub const GROUP: Self = Self {
        mki: MkiForm::Long,
        roc_rate: Some(NonZeroU16::MIN),
    };
    /// TS 33.180 E.3.2.
    pub const PRIVATE: Self = Self {
        mki: MkiForm::Short,
        roc_rate: None,
    };
    /// How far before the end the MKI starts, over all layouts.
    pub const MKI_DISTANCES: [usize; 3] = [12, 4, 8];

    /// The standard layout that has an MKI of this form.
    pub(super) fn standard(form: MkiForm) -> Self {
        match form {
            MkiForm::Long => Self::GROUP,
            MkiForm::Short => Self::PRIVATE,
        }
    }

    fn carries_roc(self, sequence: u16) -> bool {
        self.roc_rate.is_some_and(|rate| sequence % rate == 0)
    }
}

/// Turns the RTP packet in `buffer` into an SRTP packet.
pub fn protect(
    key: &SessionKey,
    layout: Layout,
    mki: Mki,
    roc: Roc,
    buffer: &mut PacketBuffer,
) -> Result<(), Error> {
    protect_with(key, layout, mki, roc, buffer)
}

#[inline]
pub(super) fn protect_with(
    key: &impl Aead,
    layout: Layout,
    mki: Mki,
    roc: Roc,
    buffer: &mut PacketBuffer,
) -> Result<(), Error> {
    let header = Header::parse(buffer)?;
    let carried = layout.carries_roc(header.sequence).then_some(roc.0);
    let trailer = Trailer::fitting(
        [Some(mki.key.0), mki.talker.map(|csb| csb.0), carried],
        buffer,
    )?;
    let (aad, payload) = buffer.split_at_mut(header.len);
    let tag = key.seal(
        header.ssrc,
        PacketIndex::new(roc, header.sequence).0,
        aad,
        payload,
    )?;
    trailer.append(&tag, buffer)
}

/// An SRTP packet's clear parts. None of them is authenticated until [`Self::open`] succeeds.
#[derive(Clone, Copy, Debug)]
pub struct Sealed {
    pub header: Header,
    pub mki: Mki,
    pub carried_roc: Option<Roc>,
    tag: Tag,
    rtp_len: usize,
}

impl Sealed {
    pub fn parse(packet: &[u8], layout: Layout) -> Result<Self, Error> {
        let header = Header::parse(packet)?;
        let (rest, carried_roc) = match packet.split_last_chunk() {
            Some((rest, roc)) if layout.carries_roc(header.sequence) => {
                (rest, Some(Roc(u32::from_be_bytes(*roc))))
            }
            _ => (packet, None),
        };
        let (rest, mki) = Mki::split_last(rest, layout.mki).ok_or(Error::Malformed)?;
        let (rtp, &tag) = rest.split_last_chunk().ok_or(Error::Malformed)?;
        if rtp.len() < header.len {
            return Err(Error::Malformed);
        }
        Ok(Self {
            header,
            mki,
            carried_roc,
            tag,
            rtp_len: rtp.len(),
        })
    }

    pub fn payload_len(&self) -> usize {
        self.rtp_len - self.header.len
    }

    /// Authenticates and decrypts the packet that was parsed, and returns the RTP packet.
    pub fn open<'a>(
        &self,
        key: &SessionKey,
        roc: Roc,
        packet: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        self.open_with(key, roc, packet)
    }

    #[inline]
    pub(super) fn open_with<'a>(
        &self,
        key: &impl Aead,
        roc: Roc,
        packet: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        let rtp = packet.get_mut(..self.rtp_len).ok_or(Error::Malformed)?;
        let (aad, payload) = rtp.split_at_mut(self.header.len);
        key.open(
            self.header.ssrc,
            PacketIndex::new(roc, self.header.sequence).0,
            aad,
            payload,
            &self.tag,
        )?;
        Ok(rtp)
    }
}
