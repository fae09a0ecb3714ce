//! What `offer`, `answer` and `delete` do to calls and legs. One SIP dialog is one leg.

use std::net::SocketAddr;

use super::{
    Command, Reply,
    command::{Action, Exchange, to_name},
    flags::{IceChoice, Setup, SideSetup},
    forks::{self, Ending, Party},
};
use crate::{
    control::{
        Error, ErrorKind, Resource, State,
        spec::{CallSpec, Dialog, FarAddress, HopSpec, IceSpec, LegSpec, MediaMode, RoleSpec, Sdp},
    },
    keys::{Purpose, Service},
    media::Side,
    sdp::{Media, Stream},
};

/// Carries out a command. A `query` changes nothing, and only learns whether the dialog is known.
pub fn apply(state: &mut State, command: &Command) -> Result<Reply, Error> {
    let mut legs = state.legs_with_call_id(&command.call_id);
    let exchange = match &command.action {
        Action::Offer(exchange) | Action::Answer(exchange) => exchange,
        Action::Query if legs.is_empty() => return Ok(Reply::UnknownCall),
        Action::Query => return Ok(Reply::Done),
        Action::Delete { .. } => {
            let mut reply = Reply::UnknownCall;
            for (call, name, leg) in legs {
                if delete(state, &call, &name, leg, command)? {
                    reply = Reply::Done;
                }
            }
            return Ok(reply);
        }
    };
    let known = legs.drain(..).find_map(|(call, name, leg)| {
        let author = forks::author(leg.dialog.as_ref()?, command)?;
        Some((call, name.to_string(), leg, author))
    });
    if let Some((call, name, mut leg, author)) = known {
        let addressee = update(&mut leg, command, exchange, author)?;
        let reply = state.put_leg(&call, &name, leg)?.resource;
        return sdp_for(&reply, addressee, command, exchange);
    }
    if !command.is_offer() || !command.may_create {
        return Ok(Reply::UnknownCall);
    }
    create(state, command, exchange)
}

/// Makes a leg for the first offer of a dialog, and its call if that is not there.
fn create(state: &mut State, command: &Command, offer: &Exchange) -> Result<Reply, Error> {
    let setup = &offer.setup;
    let call = command.call_name();
    let tag = command.from_tag.clone().unwrap_or_default();
    let (role, mut leg) = match setup.call {
        Some(_) => (RoleSpec::Controlling, member(state, call, offer)?),
        None => (RoleSpec::Participating, relayed(state, command, offer)?),
    };
    let dialog = leg.dialog.get_or_insert_default();
    dialog.call_id = command.call_id.clone();
    dialog.offerer_tag = tag.clone();
    leg.user = setup.user.clone();
    leg.priority = setup.priority;
    let addressee = update(&mut leg, command, offer, Party::Offerer)?;

    let mut name = match role {
        RoleSpec::Controlling => command.call_id.clone(),
        RoleSpec::Participating => tag.clone(),
    };
    let reply = match state.call_settings(call) {
        Some(present) => {
            check_fits(present, role, setup)?;
            let is_own = |(found, ..): &(_, _, _)| *found == call.into();
            let dialogs = state.legs_with_call_id(&command.call_id);
            // The listener has no authentication, so a Call-ID must not reach a call of the API's.
            if role == RoleSpec::Participating && !dialogs.iter().any(is_own) {
                let cause = "a call that was not made through ng has this Call-ID as its name";
                return Err(Error::new(ErrorKind::Conflict, cause));
            }
            if state.leg(call, &name).is_ok() {
                name = to_name(format!("{};{tag}", command.call_id).as_bytes());
            }
            leg.initiator = false;
            state.require_absent(Resource::Leg { call, leg: &name })?;
            state.put_leg(call, &name, leg)?.resource
        }
        None => {
            let mut spec = new_call(role, offer);
            spec.legs.insert(name.clone(), leg);
            let put = state.put_call(call, spec);
            let mut put = put.map_err(|error| error.within(&["legs", &name]))?;
            put.resource.legs.remove(&name).unwrap_or_default()
        }
    };
    sdp_for(&reply, addressee, command, offer)
}

fn new_call(role: RoleSpec, offer: &Exchange) -> CallSpec {
    let mut call = CallSpec::new(role);
    call.group = offer.setup.group.clone();
    call.ends_with_last_leg = true;
    if let Some(key) = &offer.setup.media_key {
        call.media.mode = MediaMode::Verify;
        call.media.keys.push(key.clone());
    }
    let video_control = Stream::Control(Service::Mcvideo);
    if offer.sdp.read().open(video_control).is_some() {
        call.service = Service::Mcvideo;
    }
    call
}

/// Refuses flags that a call which is there already would not follow.
fn check_fits(call: &CallSpec, role: RoleSpec, setup: &Setup) -> Result<(), Error> {
    let verifies_under =
        |key| call.media.mode == MediaMode::Verify && call.media.keys.contains(key);
    let (flag, cause) = if call.role != role {
        match role {
            RoleSpec::Controlling => ("mcx-call", "this call is not a controlling call"),
            RoleSpec::Participating => ("call-id", "a controlling call has this name"),
        }
    } else if setup.group.is_some() && setup.group != call.group {
        (
            "mcx-group",
            "the call is there already, and is not this group's",
        )
    } else if setup
        .media_key
        .as_ref()
        .is_some_and(|key| !verifies_under(key))
    {
        (
            "mcx-media-key",
            "the call is there already, and does not verify media under this key",
        )
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::Conflict, cause).under([flag]))
}

/// The leg of a relay, so far without SDP. The side that has the CSK, or lacks the SPK, is its peer.
fn relayed(state: &State, command: &Command, offer: &Exchange) -> Result<LegSpec, Error> {
    let setup = &offer.setup;
    let offerer = hop(state, setup, &setup.offerer, "mcx-offerer-key")?;
    let answerer = hop(state, setup, &setup.answerer, "mcx-answerer-key")?;
    let nearness_to_core = |hop: &HopSpec| match purpose(state, hop.floor_key.as_deref()) {
        Some(Purpose::Csk) => 0,
        Some(Purpose::Spk) => 2,
        _ => 1,
    };
    let offerer_is_upstream = nearness_to_core(&offerer) > nearness_to_core(&answerer);
    let (peer, upstream) = if offerer_is_upstream {
        (answerer, offerer)
    } else {
        (offerer, answerer)
    };
    // After an INVITE without SDP, it is the callee that offers.
    let caller_is_peer = offerer_is_upstream != command.is_initial_offer();
    Ok(LegSpec {
        initiator: caller_is_peer && setup.group.is_none(),
        dialog: Some(Box::new(Dialog {
            offerer_is_upstream,
            ..Dialog::default()
        })),
        peer,
        upstream: Some(Box::new(upstream)),
        ..LegSpec::default()
    })
}

/// The leg of a controlling call, so far without SDP.
fn member(state: &State, call: &str, offer: &Exchange) -> Result<LegSpec, Error> {
    let setup = &offer.setup;
    if setup.answerer.key.is_some() {
        let cause = "with mcx-call the gateway answers, and has no key of its own";
        return Err(Error::invalid("mcx-answerer-key", cause));
    }
    let present = state.call_settings(call);
    let verifies = present.map_or(setup.media_key.is_some(), |call| {
        call.media.mode == MediaMode::Verify
    });
    let far = offer.sdp.read();
    let is_control = |media: &Media| matches!(media.stream, Some(Stream::Control(_)));
    let may_be_console =
        verifies && setup.offerer.key.is_none() && !far.media.iter().any(is_control);
    let audio = far.open(Stream::Audio).filter(|_| may_be_console);
    let has_crypto = audio.is_some_and(|audio| audio.crypto_lines().next().is_some());
    let peer = if has_crypto {
        // Such a hop is not clear, so the leg is refused unless SDES is agreed.
        HopSpec {
            interface: setup.offerer.interface.clone(),
            exclusive: true,
            ..HopSpec::default()
        }
    } else {
        hop(state, setup, &setup.offerer, "mcx-offerer-key")?
    };
    Ok(LegSpec {
        initiator: present.is_none(),
        clear: peer.clear && audio.is_some_and(|audio| !audio.is_secure()),
        peer,
        ..LegSpec::default()
    })
}

fn hop(state: &State, setup: &Setup, side: &SideSetup, flag: &str) -> Result<HopSpec, Error> {
    match &side.key {
        Some(name) => drop(state.key(name).map_err(|error| error.under([flag]))?),
        None if setup.allow_clear => {}
        None => return Err(Error::invalid(flag, "name a key, or set ng.allow_clear")),
    }
    // A server's key does not tell it from another server.
    let nat = !setup.is_asymmetric && purpose(state, side.key.as_deref()) == Some(Purpose::Csk);
    Ok(HopSpec {
        floor_key: side.key.as_deref().map(Into::into),
        clear: side.key.is_none(),
        interface: side.interface.clone(),
        nat,
        // A proxy cannot signal a port that has moved. With `nat`, no new address moves one.
        exclusive: !nat,
        ..HopSpec::default()
    })
}

fn purpose(state: &State, key: Option<&str>) -> Option<Purpose> {
    Some(state.key(key?).ok()?.purpose)
}

/// Gives an SDP to the hop of its author. Returns the hop that the reply's SDP is for.
fn update(
    leg: &mut LegSpec,
    command: &Command,
    exchange: &Exchange,
    author: Party,
) -> Result<Side, Error> {
    let is_relayed = leg.upstream.is_some();
    let may_have_video = leg.may_have_video(Service::Mcvideo);
    let mut side = Side::Peer;
    if let Some(dialog) = &mut leg.dialog {
        forks::record(dialog, command, author);
        dialog.awaits_answer = is_relayed && command.is_offer();
        side = side_of(dialog, author);
    }
    let Some(hop) = leg.hop_mut(side) else {
        let cause = "with mcx-call the gateway answers the offer itself, so no answer follows";
        return Err(Error::new(ErrorKind::Conflict, cause));
    };
    let far = exchange.sdp.read();
    let audio = far.open(Stream::Audio);
    let mut open = far.media.iter().filter(|media| media.is_open());
    let control = open.find(|media| matches!(media.stream, Some(Stream::Control(_))));
    let at_source = |address: SocketAddr| {
        let is_hold = address.ip().is_unspecified();
        let source = exchange.source.filter(|_| !is_hold)?;
        Some(FarAddress(SocketAddr::new(source, address.port())))
    };
    hop.media = audio.and_then(|audio| at_source(audio.address));
    hop.rtcp = audio.and_then(Media::rtcp).and_then(at_source);
    hop.floor = control.and_then(|control| at_source(control.address));
    let is_mcvideo = may_have_video && far.find(Stream::Control(Service::Mcvideo)).is_some();
    if is_mcvideo {
        let video = far.open(Stream::Video);
        hop.video = video.and_then(|it| at_source(it.address)).map(Box::new);
        hop.video_rtcp = video
            .and_then(Media::rtcp)
            .and_then(at_source)
            .map(Box::new);
    }
    hop.sdp = Some(exchange.sdp.clone());
    // The NAT that has changed the address has most likely changed the ports too.
    if hop.floor_key.is_none() && exchange.source.is_some() && !exchange.setup.is_asymmetric {
        hop.trust_first_packet = true;
    }
    let addressee = if is_relayed { side.opposite() } else { side };
    choose_ice(leg, addressee, exchange.setup.ice);
    Ok(addressee)
}

fn choose_ice(leg: &mut LegSpec, addressee: Side, choice: IceChoice) {
    let ice = |disabled| {
        Some(Box::new(IceSpec {
            ufrag: None,
            disabled,
        }))
    };
    match (choice, leg.hop_mut(addressee)) {
        (IceChoice::Remove, _) => leg.hops_mut().for_each(|hop| hop.ice = ice(true)),
        (IceChoice::Force, Some(hop)) => hop.ice = ice(false),
        _ => {}
    }
}

/// Returns whether the command was about this leg.
fn delete(
    state: &mut State,
    call: &str,
    name: &str,
    mut leg: LegSpec,
    command: &Command,
) -> Result<bool, Error> {
    let Some(dialog) = &mut leg.dialog else {
        return Ok(false);
    };
    match forks::end(dialog, command) {
        Ending::Nothing => return Ok(false),
        Ending::Dialog => state.delete_leg(call, name)?,
        Ending::Fork { was_current } => {
            let side = side_of(dialog, Party::Answerer);
            if was_current && let Some(hop) = leg.hop_mut(side) {
                hop.sdp = None;
                hop.clear_addresses();
            }
            state.put_leg(call, name, leg)?;
        }
    }
    Ok(true)
}

fn side_of(dialog: &Dialog, party: Party) -> Side {
    if dialog.offerer_is_upstream == (party == Party::Offerer) {
        Side::Upstream
    } else {
        Side::Peer
    }
}

fn sdp_for(
    leg: &LegSpec,
    addressee: Side,
    command: &Command,
    exchange: &Exchange,
) -> Result<Reply, Error> {
    let hop = leg.hop(addressee);
    let sdp = hop.and_then(|hop| hop.local.as_ref()?.sdp.as_ref());
    let missing = || Error::invalid("direction", "the interface has no address for this side");
    let sdp = sdp.ok_or_else(missing)?;
    let is_first_offer = command.is_offer() && hop.is_some_and(|hop| hop.sdp.is_none());
    Ok(Reply::Sdp(match exchange.setup.offers_mux {
        Some(offers_mux) if is_first_offer => with_rtcp_mux(sdp, offers_mux),
        _ => sdp.clone(),
    }))
}

/// A first offer always has `a=rtcp`, and the answer decides, so only the proposal has to change.
fn with_rtcp_mux(offer: &Sdp, offers_mux: bool) -> Sdp {
    let mut lines = Vec::new();
    for line in offer.text().split_inclusive('\n') {
        if line.starts_with("a=rtcp:") && offers_mux {
            lines.push("a=rtcp-mux\r\n");
        }
        if line.trim_end() != "a=rtcp-mux" {
            lines.push(line);
        }
    }
    Sdp::written(lines.concat().into())
}
