//! The sending end of one stream.

use std::fmt;

use super::{
    Error, PacketBuffer, PacketIndex, ProtectError, Roc, SessionKey, SetupError, SrtcpIndex, Ssrc,
    claims::claim,
    rtcp,
    rtp::{self, Header, Layout},
    session::ExpandedKey,
};
use crate::keys::{MasterKey, Mki};

const RTP_INDEXES: u64 = 1 << 48;

/// Protects the RTP and RTCP packets of one SSRC under one master key.
///
/// It owns the ROC, the SRTCP index and its session keys, which it wipes on drop. Keep it for as
/// long as the SSRC is in use, since there cannot be a second one: see [Nonces](super#nonces). For
/// that purpose the process keeps a 16-octet hash for every sender that it has made, up to 2^24.
///
/// A sender can move to another thread:
///
/// ```
/// fn give_away(sender: mcx_gateway::srtp::Sender) {
///     std::thread::spawn(move || sender.ssrc());
/// }
/// ```
///
/// It cannot be copied:
///
/// ```compile_fail,E0599
/// fn copy(sender: mcx_gateway::srtp::Sender) {
///     let _ = sender.clone();
/// }
/// ```
///
/// Its index cannot be set:
///
/// ```compile_fail,E0616
/// fn rewind(sender: &mut mcx_gateway::srtp::Sender) {
///     sender.next_rtcp = 0;
/// }
/// ```
///
/// The functions that take an index from their caller are out of reach:
///
/// ```compile_fail,E0603
/// use mcx_gateway::srtp::rtcp::protect;
/// ```
pub struct Sender {
    rtp_key: ExpandedKey,
    rtcp_key: ExpandedKey,
    mki: Mki,
    ssrc: Ssrc,
    last_rtp: Option<PacketIndex>,
    next_rtcp: u32,
}

impl Sender {
    /// A sender with a random SSRC that this process has not used under `master`.
    pub fn new(master: &MasterKey, mki: Mki) -> Result<Self, SetupError> {
        loop {
            match Self::with_ssrc(master, mki, Ssrc(rand::random())) {
                Err(SetupError::SsrcUsed(_)) => {}
                result => return result,
            }
        }
    }

    /// A sender with an SSRC that the other end has assigned, in SDP or in a Floor Granted.
    ///
    /// It is refused if this process has ever used `ssrc` under `master`. **The caller must make
    /// sure that no other process has, an earlier run of this program included.** Where the SSRC is
    /// free to choose, use [`Self::new`]. Never give a sender's SSRC to the other end to send with.
    pub fn with_ssrc(master: &MasterKey, mki: Mki, ssrc: Ssrc) -> Result<Self, SetupError> {
        let rtp_key = ExpandedKey::new(&SessionKey::for_rtp(master)).ok_or(SetupError::Cipher)?;
        let rtcp_key = ExpandedKey::new(&SessionKey::for_rtcp(master)).ok_or(SetupError::Cipher)?;
        claim(master, ssrc)?;
        Ok(Self {
            rtp_key,
            rtcp_key,
            mki,
            ssrc,
            last_rtp: None,
            next_rtcp: 0,
        })
    }

    /// The SSRC that every packet must bear.
    pub fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// Turns an RTP packet into an SRTP packet, which is at most 28 octets longer.
    ///
    /// The first packet may have any sequence number. Each later one must be 1 to 32,767 ahead of
    /// the last, modulo 2^16. To send a packet twice, keep its protected form.
    pub fn protect_rtp(&mut self, packet: &mut Vec<u8>) -> Result<(), ProtectError> {
        let header = Header::parse(packet).map_err(|_| ProtectError::Malformed)?;
        self.check_ssrc(header.ssrc)?;
        let index = self.rtp_index(header.sequence)?;
        let layout = Layout::standard(self.mki.form());
        rewrite(packet, |buffer| {
            rtp::protect_with(&self.rtp_key, layout, self.mki, index.roc(), buffer)
        })?;
        self.last_rtp = Some(index);
        Ok(())
    }

    /// Turns an RTCP datagram, such as a floor control message, into an encrypted SRTCP packet,
    /// which is at most 28 octets longer. Its first RTCP packet must bear the sender's SSRC.
    pub fn protect_rtcp(&mut self, packet: &mut Vec<u8>) -> Result<(), ProtectError> {
        if !rtcp::is_rtcp(packet) {
            return Err(ProtectError::Malformed);
        }
        self.check_ssrc(rtcp::sender(packet).ok_or(ProtectError::Malformed)?)?;
        let index = SrtcpIndex::new(self.next_rtcp).ok_or(ProtectError::Exhausted)?;
        rewrite(packet, |buffer| {
            rtcp::protect_with(&self.rtcp_key, self.mki, index, buffer)
        })?;
        self.next_rtcp += 1;
        Ok(())
    }

    fn check_ssrc(&self, ssrc: Ssrc) -> Result<(), ProtectError> {
        if ssrc != self.ssrc {
            return Err(ProtectError::WrongSsrc(ssrc));
        }
        Ok(())
    }

    fn rtp_index(&self, sequence: u16) -> Result<PacketIndex, ProtectError> {
        let Some(PacketIndex(last)) = self.last_rtp else {
            return Ok(PacketIndex::new(Roc(0), sequence));
        };
        // A receiver takes a longer step for one backwards (RFC 3711 3.3.1).
        let step = sequence.wrapping_sub(last as u16);
        if step.cast_signed() <= 0 {
            return Err(ProtectError::StaleSequence);
        }
        let index = last + u64::from(step);
        if index >= RTP_INDEXES {
            return Err(ProtectError::Exhausted);
        }
        Ok(PacketIndex(index))
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender")
            .field("mki", &self.mki)
            .field("ssrc", &self.ssrc)
            .finish_non_exhaustive()
    }
}

/// Protects a copy of a well-formed packet, so that an error leaves the packet as it was.
fn rewrite(
    packet: &mut Vec<u8>,
    protect: impl FnOnce(&mut PacketBuffer) -> Result<(), Error>,
) -> Result<(), ProtectError> {
    let mut buffer = PacketBuffer::try_from(&packet[..]).map_err(|_| ProtectError::TooLong)?;
    protect(&mut buffer).map_err(|_| ProtectError::TooLong)?;
    packet.clear();
    packet.extend_from_slice(&buffer);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srtp::tests::{SHORT, random_master, report, voice};

    #[test]
    fn stops_for_good_at_the_last_index() {
        let mut sender = Sender::new(&random_master(), SHORT).unwrap();
        let ssrc = sender.ssrc();
        sender.last_rtp = Some(PacketIndex(RTP_INDEXES - 2));
        sender.next_rtcp = SrtcpIndex::COUNT - 1;
        let expected = [
            Ok(()),
            Err(ProtectError::Exhausted),
            Err(ProtectError::Exhausted),
        ];
        let rtp = [65_535, 0, 1].map(|sequence| sender.protect_rtp(&mut voice(ssrc, sequence)));
        assert_eq!(rtp, expected);
        let rtcp = [(); 3].map(|()| sender.protect_rtcp(&mut report(ssrc)));
        assert_eq!(rtcp, expected);
    }

    /// The RFC gives session keys, where a sender takes a master key.
    #[test]
    fn matches_rfc_7714_sections_16_and_17() {
        let key = "000102030405060708090a0b0c0d0e0f".parse().unwrap();
        let session = SessionKey::new(&key, crate::keys::Secret::new(*b"Quid pro quo"));
        let sender = |ssrc| Sender {
            rtp_key: ExpandedKey::new(&session).unwrap(),
            rtcp_key: ExpandedKey::new(&session).unwrap(),
            mki: SHORT,
            ssrc: Ssrc(ssrc),
            last_rtp: None,
            next_rtcp: 0x5d4,
        };

        let mut packet = hex::decode("8040f17b8041f8d35501a0b2").unwrap();
        packet.extend(b"Gallia est omnis divisa in partes tres");
        sender(0x5501_a0b2).protect_rtp(&mut packet).unwrap();
        let srtp = "8040f17b8041f8d35501a0b2f24de3a3fb34de6cacba861c9d7e4bcabe633bd50d294e6f42a5f47a51c7d19b36de3adf8833899d7f27beb16a9152cf765ee4390cce";
        assert_eq!(hex::encode(packet), format!("{srtp}{SHORT}"));

        let mut packet = hex::decode("81c8000d4d6172734e5450314e545032525450200000042a0000e9304c756e61deadbeefdeadbeefdeadbeefdeadbeefdeadbeef").unwrap();
        sender(0x4d61_7273).protect_rtcp(&mut packet).unwrap();
        let srtcp = "81c8000d4d61727363e94885dcdab67ca727d7662f6b7e997ff5c0f76c06f32dc676a5f1730d6fda4ce09b4686303ded0bb9275bc84aa45896cf4d2fc5abf87245d9eade800005d4";
        assert_eq!(hex::encode(packet), format!("{srtcp}{SHORT}"));
    }
}
