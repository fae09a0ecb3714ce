//! SDES with a console (RFC 4568 7.1).

use zeroize::Zeroizing;

use crate::{
    control::{
        Error,
        spec::{CallSpec, Hex, InlineKey, LegSpec, MediaMode, SdesSpec},
    },
    media::{Channel, Suite},
    sdp::{Media, Stream},
};

/// An `a=crypto` line of the far end that the gateway can work with.
struct Accepted<'a> {
    tag: &'a str,
    suite: Suite,
    key: InlineKey,
}

/// Completes the `sdes` of a member that offers SDES, or that is to be offered it.
pub(super) fn read(
    call: &CallSpec,
    leg: &mut LegSpec,
    earlier: Option<&LegSpec>,
) -> Result<(), Error> {
    let earlier_address = earlier.and_then(|leg| leg.peer.far_end(Channel::Media));
    let earlier = earlier.and_then(|leg| leg.sdes.as_deref());
    let wanted = leg.sdes.as_ref().map(|sdes| sdes.suite);
    let far = leg.peer.sdp.as_ref().map(|sdp| sdp.read());
    let audio = far.as_ref().and_then(|far| far.open(Stream::Audio));
    let (suite, far_key) = match audio {
        Some(audio) if leg.clear && audio.is_secure() => {
            let cause = "the leg is clear, and so takes plain RTP and not SRTP";
            return Err(Error::invalid("sdp", audio.line.error(cause)).under(["peer"]));
        }
        Some(audio) if wanted.is_some() || offers_sdes(call, leg, audio) => {
            match accept(audio, wanted) {
                Ok(accepted) => (accepted.suite, Some(accepted.key)),
                // Under RTP/AVP, the keys are only a proposal (RFC 8643).
                Err(_) if wanted.is_none() && !audio.is_secure() => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        None if leg.peer.far_end(Channel::Media).is_none() => {
            // A console that takes its stream away for a while stays a console.
            let kept = far.as_ref().and(earlier).map(|sdes| sdes.suite);
            match wanted.or(kept) {
                Some(suite) => (suite, None),
                None => return Ok(()),
            }
        }
        _ => return Ok(()),
    };
    // Another key at another address is another device, which must not read what was sent before.
    let is_other_device = |earlier: &SdesSpec| {
        wanted.is_none()
            && audio.is_some_and(|audio| Some(audio.address) != earlier_address)
            && earlier.receive.as_ref().map(|key| &key.0) != far_key.as_ref()
    };
    let earlier = earlier.filter(|earlier| earlier.suite == suite && !is_other_device(earlier));
    let generate = || Hex(InlineKey::generate(suite));
    let sdes = leg.sdes.get_or_insert_with(|| {
        Box::new(SdesSpec {
            suite,
            receive: None,
            send: None,
        })
    });
    // Until the answer comes, the key for receiving is one that nobody has.
    let receive = far_key.map(Hex).or_else(|| earlier?.receive.clone());
    sdes.receive.get_or_insert(receive.unwrap_or_else(generate));
    // The far end's SDP may be an answer, after which a new key would never reach it.
    let send = earlier.and_then(|earlier| earlier.send.clone());
    sdes.send.get_or_insert(send.unwrap_or_else(generate));
    Ok(())
}

/// The gateway's `a=crypto` line. An answer has the tag of the line that it accepts.
pub(super) fn crypto_line(sdes: &SdesSpec, offer: Option<&Media>) -> Option<Zeroizing<String>> {
    let accepted = offer.and_then(|audio| accept(audio, Some(sdes.suite)).ok());
    let tag = accepted.map_or("1", |accepted| accepted.tag);
    let key = sdes.send.as_ref()?.0.to_base64();
    let suite = sdes.suite.name();
    Some(format!("a=crypto:{tag} {suite} inline:{}", *key).into())
}

/// A handset, known by its floor key, has its voice under the group's key whatever its SDP says.
fn offers_sdes(call: &CallSpec, leg: &LegSpec, audio: &Media) -> bool {
    let is_handset = leg.peer.floor_key.is_some() || leg.media_key.is_some();
    let is_possible = call.media.mode == MediaMode::Verify;
    audio.crypto_lines().next().is_some()
        && !is_handset
        && !leg.clear
        && (is_possible || audio.is_secure())
}

/// The first line that the gateway can work with. An error is about the first line of all.
fn accept<'a>(audio: &Media<'a>, wanted: Option<Suite>) -> Result<Accepted<'a>, Error> {
    let suites = wanted.map_or(Suite::ALL.to_vec(), |suite| vec![suite]);
    let mut first_fault = None;
    for crypto in audio.crypto_lines() {
        let mut known = suites.iter().copied();
        let suite = known.find(|suite| suite.name().eq_ignore_ascii_case(crypto.suite));
        let cause = match (suite, crypto.keys.parse::<InlineKey>()) {
            (Some(suite), Ok(key)) if key.fits(suite) => {
                let tag = crypto.tag;
                return Ok(Accepted { tag, suite, key });
            }
            (Some(suite), Ok(_)) => format!(
                "this suite takes {} octets of key and salt",
                suite.key_and_salt_len()
            ),
            (Some(_), Err(cause)) => cause.to_owned(),
            (None, _) => {
                let names: Vec<_> = suites.iter().map(|suite| suite.name()).collect();
                format!("expected the suite {}", names.join(" or "))
            }
        };
        first_fault.get_or_insert(crypto.line.error(cause));
    }
    let fault = first_fault.unwrap_or_else(|| audio.line.error("this stream has no a=crypto line"));
    Err(Error::invalid("sdp", fault).under(["peer"]))
}
