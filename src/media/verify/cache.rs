//! A server sends each of its listeners a copy of a voice packet, one after the other. Only the
//! first needs the cipher.

use crate::{
    media::hop::streams::Talker,
    srtp::{self, PacketBuffer, Roc, SessionKey, rtp::Sealed},
};

/// The last voice packet that a worker has authenticated, and the key and ROC that it took.
#[derive(Debug, Default)]
pub(crate) struct VerifiedCache {
    under: Option<(Talker, Roc, usize)>,
    packet: PacketBuffer,
}

impl VerifiedCache {
    /// `sealed` was parsed from `packet`, and `session` is `talker`'s.
    pub(crate) fn authenticate(
        &mut self,
        packet: &[u8],
        sealed: &Sealed,
        talker: Talker,
        session: &SessionKey,
        roc: Roc,
    ) -> Result<(), srtp::Error> {
        // Another call may have another layout, and so find the tag elsewhere in the same octets.
        let under = Some((talker, roc, sealed.payload_len()));
        if self.under == under && *self.packet == *packet {
            return Ok(());
        }
        let mut scratch = PacketBuffer::new();
        copy(packet, &mut scratch)?;
        sealed.open(session, roc, &mut scratch)?;
        self.under = under;
        copy(packet, &mut self.packet)
    }
}

fn copy(packet: &[u8], to: &mut PacketBuffer) -> Result<(), srtp::Error> {
    to.clear();
    to.try_extend_from_slice(packet)
        .map_err(|_| srtp::Error::NoRoom)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        keys::{CsId, CsbId, KeyId, KeySerial, Mki, Secret},
        srtp::rtp::{self, Layout},
    };

    #[test]
    fn vouches_only_for_the_same_octets_under_the_same_key_and_roc() {
        let session = |octet| SessionKey::new(&Secret::new([octet; 16]), Secret::new([octet; 12]));
        let talker = |serial| Talker {
            key: KeySerial(serial),
            cs: CsId(0),
            csb: CsbId(0),
        };
        let mut packet: PacketBuffer = [0x80; 40].into_iter().collect();
        let mki = Mki {
            key: KeyId(1),
            talker: None,
        };
        rtp::protect(&session(1), Layout::PRIVATE, mki, Roc(0), &mut packet).unwrap();
        let mut forged = packet.clone();
        forged[20] ^= 1;

        let mut last = VerifiedCache::default();
        let mut accepts = |packet: &[u8], layout, serial, key, roc| {
            let sealed = Sealed::parse(packet, layout).unwrap();
            last.authenticate(packet, &sealed, talker(serial), &session(key), Roc(roc))
                .is_ok()
        };
        assert!(accepts(&packet, Layout::PRIVATE, 1, 1, 0));
        assert!(!accepts(&forged, Layout::PRIVATE, 1, 1, 0));
        assert!(!accepts(&forged, Layout::PRIVATE, 1, 1, 0));
        assert!(!accepts(&packet, Layout::PRIVATE, 2, 2, 0));
        assert!(!accepts(&packet, Layout::PRIVATE, 1, 1, 1));
        assert!(!accepts(&packet, Layout::GROUP, 1, 1, 0));
        // With the wrong session key, only the memory can say yes.
        assert!(accepts(&packet, Layout::PRIVATE, 1, 2, 0));
    }
}
