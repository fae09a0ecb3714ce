//! The RTCP of an interworking leg ends at the gateway, since the far end knows none of the
//! group's SSRCs. It is answered, because endpoints hang up on a quiet call that sends none.

use std::time::{Duration, Instant};

use super::{
    Protection,
    egress::unused_ssrc,
    sdes::{Cipher, SdesKey},
};
use crate::{
    floor::frame::Compound,
    media::{
        Channel, Datagram, DropReason,
        context::Context,
        hop::{Hop, header_ssrc::EMPTY_REPORT, streams::QUIET},
    },
    srtp::{ReplayWindow, Ssrc, rtcp},
};

const MAX_REPORTERS: usize = 8;
/// At this rate an SSRC's 2^31 SRTCP indexes last 68 years.
const ANSWER_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Reporter {
    cipher: Cipher,
    window: ReplayWindow,
    heard: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Reports {
    reporters: Vec<Reporter>,
    /// Under an SSRC that the key has never had, so that it may count from the start.
    sender: Option<Cipher>,
    answered: Option<Instant>,
}

impl Reports {
    pub(super) fn receive(
        &mut self,
        protection: &Protection,
        datagram: &Datagram,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        if !hop.admits_rtcp(datagram, context) {
            return Err(DropReason::WrongSource);
        }
        let ssrc = rtcp::sender(datagram.bytes).ok_or(DropReason::Malformed)?;
        if ssrc == self.sender.as_ref().map_or(hop.ssrc, |sender| sender.ssrc) {
            return Err(DropReason::Reflected);
        }
        if let Protection::Sdes { receive, .. } = protection {
            self.authenticate(receive, ssrc, datagram.bytes, hop, context)?;
        } else {
            Compound::parse(datagram.bytes).map_err(|_| DropReason::Malformed)?;
        }
        // A console has no floor control, so a `floor` address names its RTCP port.
        let is_at_floor_port = datagram.port == hop.port(Channel::Floor);
        let channel = if is_at_floor_port && datagram.port != hop.port(Channel::Media) {
            Channel::Floor
        } else {
            Channel::Report
        };
        hop.hear_rtcp(datagram, channel == Channel::Floor, false, context);
        let now = context.now.instant;
        if self.answered.is_none_or(|at| now >= at + ANSWER_INTERVAL) {
            self.answered = Some(now);
            if let Err(reason) = self.answer(protection, channel, hop, context) {
                context.stats.unsent(reason).add(1);
            }
        }
        Ok(())
    }

    fn authenticate(
        &mut self,
        key: &SdesKey,
        ssrc: Ssrc,
        packet: &[u8],
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let (index, now) = (key.rtcp_index(packet)?, context.now.instant);
        if let Some(known) = self
            .reporters
            .iter_mut()
            .find(|known| known.cipher.ssrc == ssrc)
        {
            known.window.check(index, context.limits.replay_window)?;
            known.cipher.authenticate_rtcp(packet)?;
            known.window.commit(index);
            known.heard = now;
            return Ok(());
        }
        if !context.may_try_key(hop.failure_budget) {
            return Err(DropReason::OverBudget);
        }
        let mut cipher = Cipher::new(key, ssrc)?;
        cipher
            .authenticate_rtcp(packet)
            .inspect_err(|_| context.charge_failure(&mut hop.failure_budget))?;
        if self.reporters.len() >= MAX_REPORTERS {
            let quiet = self
                .reporters
                .iter()
                .position(|known| now >= known.heard + QUIET);
            self.reporters
                .remove(quiet.ok_or(DropReason::TooManyStreams)?);
        }
        self.reporters.push(Reporter {
            cipher,
            window: ReplayWindow::starting_at(index),
            heard: now,
        });
        Ok(())
    }

    fn answer(
        &mut self,
        protection: &Protection,
        channel: Channel,
        hop: &mut Hop,
        context: &mut Context,
    ) -> Result<(), DropReason> {
        let Protection::Sdes { send, index, .. } = protection else {
            hop.transmit_control(&empty_compound(hop.ssrc), channel, context);
            return Ok(());
        };
        let sender = match &mut self.sender {
            Some(sender) => sender,
            none => none.insert(Cipher::new(send, unused_ssrc(index, &[], context)?)?),
        };
        hop.transmit_control(
            &sender.protect_rtcp(&empty_compound(sender.ssrc))?,
            channel,
            context,
        );
        Ok(())
    }
}

/// A receiver report and a CNAME, the least that RFC 3550 6.1 allows.
fn empty_compound(Ssrc(ssrc): Ssrc) -> [u8; 28] {
    const ONE_SOURCE_DESCRIPTION: [u8; 4] = [0x81, 202, 0, 4];
    const CNAME_OF_8: [u8; 2] = [1, 8];
    let (ssrc, mut name, mut compound) = (ssrc.to_be_bytes(), [0; 8], [0; 28]);
    hex::encode_to_slice(ssrc, &mut name).expect("two digits for each octet");
    let parts: [&[u8]; 6] = [
        &EMPTY_REPORT,
        &ssrc,
        &ONE_SOURCE_DESCRIPTION,
        &ssrc,
        &CNAME_OF_8,
        &name,
    ];
    compound
        .iter_mut()
        .zip(parts.into_iter().flatten())
        .for_each(|(to, &from)| *to = from);
    compound
}
