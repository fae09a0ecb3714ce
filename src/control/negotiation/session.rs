//! What a call may use of a pre-established session's SDP.
//!
//! The client is not asked again for each call, so the gateway negotiates with the controlling function
//! in its place, within what the client has offered.

use super::Explicit;
use crate::{
    control::{Error, spec::LegSpec},
    media::Side,
    sdp::{Codec, Flag, FloorParameters, Media, Number, Stream},
};

/// Refuses a call that has none of the session's codecs.
pub(super) fn check_codecs(leg: &LegSpec) -> Result<(), Error> {
    let read = |side| Some(leg.hop(side)?.sdp.as_ref()?.read());
    let Some((session, call)) = read(Side::Peer).zip(read(Side::Upstream)) else {
        return Ok(());
    };
    let Some((own, theirs)) = session.open(Stream::Audio).zip(call.open(Stream::Audio)) else {
        return Ok(());
    };
    if common_codecs(own, theirs).any(|codec| !codec.is_auxiliary()) {
        return Ok(());
    }
    let cause = "no common codec: this stream has none of those that the session was set up with";
    Err(Error::invalid("sdp", theirs.line.error(cause)).under([Side::Upstream.label()]))
}

/// The session's payload types whose codecs the controlling function has too.
pub(super) fn common_formats(session: &Media, call: &Media) -> Vec<String> {
    let codecs = common_codecs(session, call);
    codecs.map(|it| it.payload_type.to_string()).collect()
}

fn common_codecs(session: &Media, call: &Media) -> impl Iterator<Item = Codec> {
    let theirs = call.codecs();
    let own = session.codecs().into_iter();
    own.filter(move |codec| theirs.iter().any(|it| it.is_like(codec)))
}

/// Makes the parameters of the session's control line those of one call. `theirs` is the controlling
/// function's control line, once it has given one.
pub(super) fn adapt_parameters(
    parameters: &mut FloorParameters,
    explicit: &Explicit,
    theirs: Option<FloorParameters>,
) {
    // The client asks for the floor in its REFER, which only signalling sees.
    let requests = explicit.implicit_request == Some(true) && theirs.is_none();
    parameters.set_flag(Flag::ImplicitRequest, requests);
    // No answer reaches the client, so none can bring it a grant.
    parameters.set_flag(Flag::Granted, false);
    let Some(theirs) = theirs else {
        return;
    };
    // An answer has only parameters of the offer (TS 24.380 14.3.1).
    for flag in [Flag::Queueing, Flag::NoFloorControl] {
        parameters.set_flag(flag, parameters.has(flag) && theirs.has(flag));
    }
    let priorities = parameters.priority().zip(theirs.priority());
    let lower = priorities.map(|(own, theirs)| own.min(theirs).into());
    parameters.set(Number::Priority, lower);
}
