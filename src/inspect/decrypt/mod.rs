//! Opens SRTP and SRTCP packets, following each stream's ROC and its sender's mistakes.

mod attempt;
mod guess;
mod mistake;
mod recent;
mod trailer;

use std::net::SocketAddr;

pub(super) use trailer::Packet;

use super::keyring::{Entry, Keyring};
use super::report::{Diagnosis, Protection, Status};
use crate::floor::frame::Compound;
use crate::keys::{MkiForm, Purpose};
use crate::srtp::{PacketIndex, Roc, Ssrc};
use attempt::Recipe;
use mistake::Mistake;
use recent::Recent;
use trailer::Pieces;

/// How many streams are followed at least. One that is forgotten is searched for again.
const STREAMS: usize = 28_000;
/// Searches that may come to nothing at once, and the packets that earn one more.
const SEARCH_BURST: u32 = 256;
const PACKETS_PER_SEARCH: u32 = 256;

pub(super) struct Decryptor<'k> {
    ring: &'k Keyring,
    streams: Recent<StreamId, Box<Stream<'k>>>,
    /// In packets: for those that name no given key, and for those that do. They are kept apart
    /// so that unrelated traffic cannot starve the packets of interest.
    search_credit: [u32; 2],
    /// The input is one packet, which the user takes for ours.
    is_lone_packet: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct StreamId {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub ssrc: Ssrc,
    pub rtcp: bool,
}

#[derive(Default)]
struct Stream<'k> {
    highest: Option<PacketIndex>,
    /// What the last search found.
    habit: Option<Recipe<'k>>,
    /// Packets that nothing opened since then.
    failures: u64,
    last_octets: Option<[u8; 4]>,
}

pub(super) struct Verdict {
    pub status: Status,
    pub protection: Option<Protection>,
    pub diagnoses: Vec<Diagnosis>,
    pub note: Option<&'static str>,
    /// The RTP or RTCP packet, if it is legible under its protection.
    pub clear: Option<Vec<u8>>,
}

struct Opened<'k, 'p> {
    recipe: Recipe<'k>,
    pieces: Pieces<'p>,
    roc: Roc,
    mistakes: Vec<Mistake>,
    clear: Vec<u8>,
}

impl<'k> Decryptor<'k> {
    pub(super) fn new(ring: &'k Keyring, is_lone_packet: bool) -> Self {
        Self {
            is_lone_packet,
            ring,
            streams: Recent::new(STREAMS),
            search_credit: [SEARCH_BURST * PACKETS_PER_SEARCH; 2],
        }
    }

    /// `None` if nothing suggests that the packet is protected.
    pub(super) fn open(&mut self, id: StreamId, packet: Packet) -> Option<Verdict> {
        let ring = self.ring;
        let stream = self.streams.get_or_default(id);
        let ending = packet.octets.last_chunk().copied();
        let previous = std::mem::replace(&mut stream.last_octets, ending);
        let mut usual = attempt::standard(ring, packet);
        usual.extend(stream.habit);
        if let Some(opened) = stream.try_all(usual, packet) {
            return Some(opened.verdict(ring));
        }
        if packet.is_rtcp() && Compound::parse(packet.octets).is_ok() {
            return None;
        }

        let named = named_key(ring, packet);
        let credit = &mut self.search_credit[usize::from(named.is_some())];
        *credit = (*credit + 1).min(SEARCH_BURST * PACKETS_PER_SEARCH);
        stream.failures += 1;
        let due = stream.failures <= 4 || stream.failures.is_power_of_two();
        let search = due && *credit >= PACKETS_PER_SEARCH;
        if search {
            if let Some(opened) = stream.try_all(attempt::variations(ring, packet), packet) {
                stream.failures = 0;
                // A ROC that had to be found is from now on followed like any other.
                let roc = opened
                    .recipe
                    .roc
                    .filter(|_| opened.pieces.counter.is_some());
                stream.habit = Some(Recipe {
                    roc,
                    ..opened.recipe
                });
                return Some(opened.verdict(ring));
            }
            *credit -= PACKETS_PER_SEARCH;
        }
        match named {
            Some((pieces, entry)) => Some(refused(&pieces, entry, search)),
            None => guess::unknown_trailer(packet, self.is_lone_packet || previous == ending)
                .map(|pieces| unopened(Status::NoKey, &pieces, None)),
        }
    }
}

impl<'k> Stream<'k> {
    /// Several readings of a trailer can open one packet, so the simplest story goes first.
    fn try_all<'p>(
        &mut self,
        recipes: Vec<Recipe<'k>>,
        packet: Packet<'p>,
    ) -> Option<Opened<'k, 'p>> {
        let prepare = |recipe: Recipe<'k>| {
            let pieces = packet.divide(recipe.shape)?;
            let expected = pieces.expected_roc(self.highest);
            let roc = recipe.roc.or(expected).unwrap_or_default();
            Some((
                recipe,
                pieces,
                roc,
                mistake::implied(&recipe, &pieces, expected),
            ))
        };
        let mut attempts: Vec<_> = recipes.into_iter().filter_map(prepare).collect();
        attempts.sort_by_key(|(.., mistakes)| mistakes.len());
        let opened = attempts
            .into_iter()
            .find_map(|(recipe, pieces, roc, mistakes)| {
                let clear = pieces.open(&recipe.session_key(packet.is_rtcp()), roc)?;
                Some(Opened {
                    recipe,
                    pieces,
                    roc,
                    mistakes,
                    clear,
                })
            })?;
        if let Some(header) = packet.rtp {
            let index = PacketIndex::new(opened.roc, header.sequence);
            let in_step = self
                .highest
                .filter(|high| high.nearest(header.sequence) == index);
            self.highest = in_step.max(Some(index));
        }
        Some(opened)
    }
}

impl Opened<'_, '_> {
    fn verdict(self, ring: &Keyring) -> Verdict {
        let Recipe { entry, cs, csb, .. } = self.recipe;
        let protection = Protection {
            roc: self.pieces.packet.rtp.map(|_| self.roc.0),
            cs_id: Some(cs.0),
            talker: ring.talker(entry, csb).map(String::from),
            ..protection(&self.pieces, Some(entry))
        };
        let diagnosis = |mistake: &Mistake| Diagnosis {
            code: mistake.code(),
            text: mistake.to_string(),
        };
        Verdict {
            status: if self.mistakes.is_empty() {
                Status::Decrypted
            } else {
                Status::Diagnosed
            },
            protection: Some(protection),
            diagnoses: self.mistakes.iter().map(diagnosis).collect(),
            note: None,
            clear: Some(self.clear),
        }
    }
}

/// A given key whose ID the packet bears, in the likeliest reading of the trailer.
fn named_key<'k, 'p>(ring: &'k Keyring, packet: Packet<'p>) -> Option<(Pieces<'p>, &'k Entry)> {
    let readings = guess::trailer(packet, true)
        .into_iter()
        .chain(packet.divisions());
    readings
        .filter_map(|pieces| Some((pieces, attempt::named_keys(ring, &pieces).next()?)))
        .next()
}

fn refused(pieces: &Pieces, entry: &Entry, searched: bool) -> Verdict {
    let note = if entry.key.purpose == Purpose::Gmk && pieces.shape.mki == MkiForm::Short {
        "a 4-octet group MKI does not name the talker; give the talker's URI with --user"
    } else if searched {
        "no known mistake fits; the sender has another key or RAND, or the packet was altered"
    } else {
        "known mistakes were not tried, because they did not fit earlier packets"
    };
    Verdict {
        note: Some(note),
        ..unopened(Status::AuthFailed, pieces, Some(entry))
    }
}

fn unopened(status: Status, pieces: &Pieces, entry: Option<&Entry>) -> Verdict {
    let legible =
        matches!(pieces.srtcp_word(), Some((false, _))) && Compound::parse(pieces.body).is_ok();
    Verdict {
        status,
        protection: Some(protection(pieces, entry)),
        diagnoses: Vec::new(),
        note: legible.then_some("the E flag is clear, so the content is legible but unverified"),
        clear: legible.then(|| pieces.body.to_vec()),
    }
}

fn protection(pieces: &Pieces, entry: Option<&Entry>) -> Protection {
    let tagged = pieces.mki.and_then(|mki| mki.key.purpose());
    Protection {
        mki: pieces.mki.map(|mki| mki.to_string()),
        purpose: entry.map(|entry| entry.key.purpose).or(tagged),
        key: entry.map(|entry| entry.name.clone()),
        roc: pieces.expected_roc(None).map(|roc| roc.0),
        index: pieces.srtcp_word().map(|(_, index)| index),
        cs_id: None,
        talker: None,
    }
}
