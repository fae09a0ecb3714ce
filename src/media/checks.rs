//! Answers an ICE connectivity check, and moves the hop to the address that it nominates.

use super::{
    CallEvent, Datagram, DropReason, PacketKind,
    context::Context,
    demux::Demux,
    hop::{
        Hop,
        ice::{Agent, Check, CheckId, Nomination},
    },
};
use crate::stun::{ErrorCode, Message};

/// Takes a check that names the hop's username fragment.
pub(super) fn receive(
    hop: &mut Hop,
    demux: &mut Demux,
    message: &Message,
    datagram: &Datagram,
    context: &mut Context,
) -> Result<(), DropReason> {
    let source = datagram.source;
    let stream = hop.component_at(datagram.port);
    let stream = stream.ok_or(DropReason::Unexpected)?;
    if hop.is_cut_off() {
        return Err(DropReason::KeyInactive);
    }
    if !context.limits.allows(source.ip()) || context.limits.is_own(source) {
        return Err(DropReason::WrongSource);
    }
    let (error, outcome) = match agent(hop)?.examine(message, datagram, context.moment)? {
        Check::Plain => (None, Ok(())),
        Check::Refused(code) => (Some(code), Err(DropReason::Unexpected)),
        Check::Nominating(nomination, id) if demux.is_taken(hop, datagram.port, source) => {
            if agent(hop)?.refuse(nomination, id) {
                hop.report(context, |side| CallEvent::IceConflict {
                    side,
                    stream,
                    address: source,
                });
            }
            (Some(ErrorCode::FORBIDDEN), Err(DropReason::WrongSource))
        }
        Check::Nominating(nomination, id) => {
            nominate(hop, demux, nomination, id, stream, context)?;
            (None, Ok(()))
        }
    };
    if let Some(response) = agent(hop)?.response(message, source, error) {
        let out = &mut context.out;
        out.send(datagram.port, source, PacketKind::Other, &[&response]);
    }
    if outcome.is_ok() {
        hop.audio
            .diagnosis
            .accept(datagram.bytes.len(), datagram.arrived);
    }
    outcome
}

fn nominate(
    hop: &mut Hop,
    demux: &mut Demux,
    nomination: Nomination,
    id: CheckId,
    stream: &'static str,
    context: &mut Context,
) -> Result<(), DropReason> {
    hop.dirty = true;
    if agent(hop)?.nominate(nomination, id) {
        demux.remove(hop, hop.place);
        hop.follow_nominations();
        demux.insert(hop, hop.place);
        hop.report(context, |side| CallEvent::Nominated {
            side,
            stream,
            address: nomination.address,
        });
    }
    Ok(())
}

fn agent(hop: &mut Hop) -> Result<&mut Agent, DropReason> {
    hop.ice.as_deref_mut().ok_or(DropReason::Unexpected)
}
