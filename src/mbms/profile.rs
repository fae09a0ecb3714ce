//! How a bearer serves each of MCPTT and MCVideo.

use super::Timers;
use crate::floor::{
    frame::Ssrc,
    mcmc::{Mapping, MediaLines, Protocol, Subchannel},
};

/// The messages and timers of one service on one bearer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    pub protocol: Protocol,
    pub lines: MediaLines,
    pub timers: Timers,
    /// On 5G MBS, the control SSRC is named only where control messages have a port of their own.
    pub omits_shared_ssrc: bool,
}

impl Profile {
    /// What tells listeners of a subchannel whose control messages bear `ssrc`.
    pub(crate) fn mapping(&self, subchannel: Subchannel, ssrc: Ssrc) -> Mapping {
        let is_omitted = self.omits_shared_ssrc && subchannel.floor_port.is_none();
        Mapping {
            subchannel,
            lines: self.lines,
            control_ssrc: (self.protocol.is_mbs() && !is_omitted).then_some(ssrc),
            fec: None,
        }
    }
}
