//! The receiving end of the streams under one master key.

use std::{collections::HashMap, fmt};

use super::{
    Error, PacketBuffer, PacketIndex, ReplayWindow, Roc, SessionKey, SetupError, Ssrc,
    UnprotectError, WindowSize, rtcp,
    rtp::{self, Layout},
    session::ExpandedKey,
};
use crate::keys::{MasterKey, Mki, MkiForm};

pub(super) const MAX_STREAMS: usize = 4096;

/// The MKI of an SRTP packet, by which to choose its [`Receiver`]. `None` if the packet is
/// malformed. Anyone can forge an MKI, so keep a new receiver only once it has accepted a packet.
pub fn rtp_mki(packet: &[u8], form: MkiForm) -> Option<Mki> {
    let sealed = rtp::Sealed::parse(packet, Layout::standard(form)).ok()?;
    Some(sealed.mki)
}

/// The MKI of an SRTCP packet, as [`rtp_mki`] gives that of an SRTP packet.
pub fn rtcp_mki(packet: &[u8], form: MkiForm) -> Option<Mki> {
    let sealed = rtcp::Sealed::parse(packet, form).ok()?;
    Some(sealed.mki)
}

/// Authenticates and decrypts the SRTP and SRTCP packets under one master key, each at most once.
///
/// It owns its session keys, which it wipes on drop, and a ROC and a replay window of 128 packets
/// for each SSRC. It follows up to 4096 SSRCs for RTP and as many for RTCP, and never forgets one.
/// Only an authentic packet changes its state.
///
/// A new receiver accepts what an earlier one has accepted, so keep it for as long as its key. A
/// CSK or SPK gives one master key for both directions, so under those the caller must drop a
/// packet that bears its own SSRC: it has been reflected.
///
/// It cannot be copied, since each copy would accept the same packet:
///
/// ```compile_fail,E0599
/// fn copy(receiver: mcx_gateway::srtp::Receiver) {
///     let _ = receiver.clone();
/// }
/// ```
pub struct Receiver {
    rtp: Streams,
    rtcp: Streams,
    mki: Mki,
}

impl Receiver {
    /// A receiver for the packets that bear `mki`.
    pub fn new(master: &MasterKey, mki: Mki) -> Result<Self, SetupError> {
        Ok(Self {
            rtp: Streams::new(&SessionKey::for_rtp(master))?,
            rtcp: Streams::new(&SessionKey::for_rtcp(master))?,
            mki,
        })
    }

    /// Decrypts an SRTP packet in place, and returns the RTP packet.
    ///
    /// With a short MKI, packets do not carry their ROC. A stream must then be joined before its
    /// sequence number has wrapped twice.
    pub fn unprotect_rtp<'a>(&mut self, packet: &'a mut [u8]) -> Result<&'a [u8], UnprotectError> {
        let sealed = rtp::Sealed::parse(packet, Layout::standard(self.mki.form()))
            .map_err(|_| UnprotectError::Malformed)?;
        self.check_mki(sealed.mki)?;
        let rtp::Header { ssrc, sequence, .. } = sealed.header;
        let newest = self.rtp.windows.get(&ssrc).map(ReplayWindow::newest);
        let mut accept = |index: PacketIndex| {
            self.rtp.accept(ssrc, index, packet, |key, copy| {
                sealed.open_with(key, index.roc(), copy)
            })
        };
        let len = match (sealed.carried_roc, newest) {
            (Some(roc), _) => accept(PacketIndex::new(roc, sequence)),
            (None, Some(newest)) => accept(newest.nearest(sequence)),
            // A stream may start just before a wrap, and lose its first packets.
            (None, None) => accept(PacketIndex::new(Roc(0), sequence))
                .or_else(|_| accept(PacketIndex::new(Roc(1), sequence))),
        }?;
        Ok(&packet[..len])
    }

    /// Decrypts an SRTCP packet in place, and returns the RTCP datagram. A packet that is
    /// authenticated but not encrypted (RFC 7714 9.3) is accepted too.
    pub fn unprotect_rtcp<'a>(&mut self, packet: &'a mut [u8]) -> Result<&'a [u8], UnprotectError> {
        let sealed =
            rtcp::Sealed::parse(packet, self.mki.form()).map_err(|_| UnprotectError::Malformed)?;
        self.check_mki(sealed.mki)?;
        let index = PacketIndex(sealed.index.get().into());
        let len = self.rtcp.accept(sealed.ssrc, index, packet, |key, copy| {
            sealed.open_with(key, copy)
        })?;
        Ok(&packet[..len])
    }

    fn check_mki(&self, mki: Mki) -> Result<(), UnprotectError> {
        if mki != self.mki {
            return Err(UnprotectError::WrongMki);
        }
        Ok(())
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver")
            .field("mki", &self.mki)
            .finish_non_exhaustive()
    }
}

/// One session key, and the replay windows of the streams under it.
struct Streams {
    key: ExpandedKey,
    windows: HashMap<Ssrc, ReplayWindow>,
}

impl Streams {
    fn new(session: &SessionKey) -> Result<Self, SetupError> {
        Ok(Self {
            key: ExpandedKey::new(session).ok_or(SetupError::Cipher)?,
            windows: HashMap::new(),
        })
    }

    /// Checks, authenticates and only then records a packet. Returns its length once decrypted.
    fn accept(
        &mut self,
        ssrc: Ssrc,
        index: PacketIndex,
        packet: &mut [u8],
        open: impl for<'a> FnOnce(&ExpandedKey, &'a mut [u8]) -> Result<&'a [u8], Error>,
    ) -> Result<usize, UnprotectError> {
        self.check(ssrc, index)?;
        // AWS-LC overwrites a packet that fails, and the caller may want to try another key.
        let mut copy = PacketBuffer::try_from(&*packet).map_err(|_| UnprotectError::TooLong)?;
        let plain = open(&self.key, &mut copy).map_err(|_| UnprotectError::AuthFailed)?;
        packet[..plain.len()].copy_from_slice(plain);
        self.windows
            .entry(ssrc)
            .and_modify(|window| window.commit(index))
            .or_insert_with(|| ReplayWindow::starting_at(index));
        Ok(plain.len())
    }

    fn check(&self, ssrc: Ssrc, index: PacketIndex) -> Result<(), UnprotectError> {
        match self.windows.get(&ssrc) {
            Some(window) => match window.check(index, WindowSize::default()) {
                Ok(_) => Ok(()),
                Err(Error::TooOld) => Err(UnprotectError::TooOld),
                Err(_) => Err(UnprotectError::Replayed),
            },
            None if self.windows.len() >= MAX_STREAMS => Err(UnprotectError::TooManyStreams),
            None => Ok(()),
        }
    }
}
