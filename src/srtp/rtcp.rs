//! SRTCP packets (RFC 7714 9):
//!
//! ```text
//! first 8 octets | ciphertext | tag (16) | E and index (4) | MKI (4 or 8)
//! ```

use super::{
    Error, PacketBuffer, SessionKey, SrtcpIndex, Ssrc,
    session::{Aead, Tag},
    trailer::Trailer,
};
use crate::keys::{Mki, MkiForm};

const CLEAR_LEN: usize = 8;

/// Tells RTCP from RTP on a shared port (RFC 5761 4).
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [0x80..=0xbf, 192..=223, ..])
}

/// The sender's SSRC in the first RTCP packet of a datagram.
pub fn sender(packet: &[u8]) -> Option<Ssrc> {
    let &[_, _, _, _, a, b, c, d] = packet.first_chunk()?;
    Some(Ssrc(u32::from_be_bytes([a, b, c, d])))
}

/// Turns the RTCP datagram in `buffer` into an encrypted SRTCP packet.
///
/// The caller must never repeat an index for one key and SSRC.
pub fn protect(
    key: &SessionKey,
    mki: Mki,
    index: SrtcpIndex,
    buffer: &mut PacketBuffer,
) -> Result<(), Error> {
    protect_with(key, mki, index, buffer)
}

#[inline]
pub(super) fn protect_with(
    key: &impl Aead,
    mki: Mki,
    index: SrtcpIndex,
    buffer: &mut PacketBuffer,
) -> Result<(), Error> {
    let ssrc = sender(buffer).ok_or(Error::Malformed)?;
    let word = SrtcpIndex::COUNT | index.get();
    let trailer = Trailer::fitting(
        [Some(word), Some(mki.key.0), mki.talker.map(|csb| csb.0)],
        buffer,
    )?;
    let (clear, text) = buffer.split_at_mut(CLEAR_LEN);
    let tag = key.seal(
        ssrc,
        index.get().into(),
        &associated_data(clear, word.to_be_bytes()),
        text,
    )?;
    trailer.append(&tag, buffer)
}

/// An SRTCP packet's clear parts. None of them is authenticated until [`Self::open`] succeeds.
#[derive(Clone, Copy, Debug)]
pub struct Sealed {
    pub ssrc: Ssrc,
    pub mki: Mki,
    pub index: SrtcpIndex,
    /// The E flag.
    pub encrypted: bool,
    word: [u8; 4],
    tag: Tag,
    rtcp_len: usize,
}

impl Sealed {
    pub fn parse(packet: &[u8], form: MkiForm) -> Result<Self, Error> {
        let (rest, mki) = Mki::split_last(packet, form).ok_or(Error::Malformed)?;
        let (rest, &word) = rest.split_last_chunk().ok_or(Error::Malformed)?;
        let (rtcp, &tag) = rest.split_last_chunk().ok_or(Error::Malformed)?;
        let ssrc = sender(rtcp)
            .filter(|_| is_rtcp(rtcp))
            .ok_or(Error::Malformed)?;
        let (encrypted, index) = SrtcpIndex::from_word(u32::from_be_bytes(word));
        Ok(Self {
            ssrc,
            mki,
            index,
            encrypted,
            word,
            tag,
            rtcp_len: rtcp.len(),
        })
    }

    /// Authenticates and decrypts the packet that was parsed, and returns the RTCP datagram.
    pub fn open<'a>(&self, key: &SessionKey, packet: &'a mut [u8]) -> Result<&'a [u8], Error> {
        self.open_with(key, packet)
    }

    #[inline]
    pub(super) fn open_with<'a>(
        &self,
        key: &impl Aead,
        packet: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        let index = self.index.get().into();
        let end = self.rtcp_len;
        let packet = packet
            .get_mut(..end + self.word.len())
            .ok_or(Error::Malformed)?;
        if self.encrypted {
            let (clear, text) = packet[..end].split_at_mut(CLEAR_LEN);
            key.open(
                self.ssrc,
                index,
                &associated_data(clear, self.word),
                text,
                &self.tag,
            )?;
        } else {
            // RFC 7714 9.3: the whole packet and the index word are associated data.
            packet[end..].copy_from_slice(&self.word);
            let verdict = key.open(self.ssrc, index, packet, &mut [], &self.tag);
            packet[end..].copy_from_slice(&self.tag[..self.word.len()]);
            verdict?;
        }
        Ok(&packet[..end])
    }
}

fn associated_data(clear: &[u8], word: [u8; 4]) -> [u8; CLEAR_LEN + 4] {
    let mut aad = [0; CLEAR_LEN + 4];
    aad[..CLEAR_LEN].copy_from_slice(clear);
    aad[CLEAR_LEN..].copy_from_slice(&word);
    aad
}
