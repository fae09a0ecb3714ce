//! Floor messages name their talkers' SSRCs (TS 24.380 8.2.9, 8.2.14). Where the voice is protected
//! anew, they must name ours.

use arrayvec::ArrayVec;

use super::{Bridge, NATIVE, User};
use crate::{
    floor::{
        frame::{App, Encoded},
        mcpt::{Field, Message, MessageType, raw_fields},
        server::MAX_TALKERS,
    },
    media::context::Context,
    srtp::Ssrc,
};

const LIST_LEN: usize = MAX_TALKERS as usize;
/// The count and a spare octet.
const LIST_PREFIX_LEN: usize = 2;

#[derive(Debug, Default)]
pub(super) struct Talkers {
    /// The crypto domain and user behind the next message's SSRC field, then those behind its list.
    named: ArrayVec<(usize, User), { 1 + LIST_LEN }>,
    /// Whom an upstream server has given the floor, the latest first.
    announced: ArrayVec<User, LIST_LEN>,
}

impl Bridge {
    /// Says whose SSRCs the next message has: first its SSRC field, then its list.
    pub(crate) fn name_talkers<'a>(
        &mut self,
        talkers: impl Iterator<Item = (usize, Option<&'a str>)>,
    ) {
        let talkers = talkers.map(|(domain, user)| (domain, super::user_or_nobody(user)));
        self.talkers.named = talkers.take(1 + LIST_LEN).collect();
    }

    /// Takes the talkers from an upstream server's message.
    pub(crate) fn learn_talkers(&mut self, message: &Message) {
        if !names_talkers(message) {
            return;
        }
        let listed = message
            .granted_users()
            .into_iter()
            .flat_map(|list| list.iter());
        let users = [message.granted_party().or(message.user())]
            .into_iter()
            .chain(listed.map(Some));
        self.name_talkers(users.map(|user| (NATIVE, user)));
        let Talkers { named, announced } = &mut self.talkers;
        for (_, user) in named.iter().rev().filter(|(_, user)| !user.is_empty()) {
            announced.retain(|earlier| earlier != user);
            announced.truncate(LIST_LEN - 1);
            announced.insert(0, *user);
        }
    }

    pub(crate) fn announced(&self) -> impl Iterator<Item = &str> {
        self.talkers.announced.iter().map(User::as_str)
    }

    /// The floor has a single talker from now on.
    pub(crate) fn hand_over(&mut self) {
        self.domains
            .iter_mut()
            .for_each(|(_, domain)| domain.egress.hand_over());
    }

    /// A floor message as a listener in `domain` needs it. `None` if it is right as it is.
    pub(crate) fn rewrite_ssrcs(
        &mut self,
        domain: usize,
        packet: &[u8],
        context: &mut Context,
    ) -> Option<Encoded> {
        let egress = &mut self.domains.get_mut(domain)?.egress;
        let app = App::parse(packet).filter(|_| egress.protection.is_group())?;
        Message::decode(app).ok().filter(names_talkers)?;
        let mut rewritten = Encoded::try_from(packet).ok()?;
        for raw in raw_fields(app).flatten() {
            let (skip, talkers) = match Field::parse(raw) {
                Some(Field::Ssrc(_)) => (0, 0..1),
                Some(Field::Ssrcs(list)) => (LIST_PREFIX_LEN, 1..1 + list.len()),
                _ => continue,
            };
            // In place, so that the rest of a server's message passes as it came.
            let start = raw.value.as_ptr().addr() - packet.as_ptr().addr() + skip;
            let named = talkers.map_while(|position| self.talkers.named.get(position));
            for (word, (from, user)) in rewritten[start..].as_chunks_mut().0.iter_mut().zip(named) {
                // Where no stream can be had, no voice will follow either, and that is counted.
                if *from != domain
                    && let Ok(ssrc) = egress.reserve(user, Ssrc(u32::from_be_bytes(*word)), context)
                {
                    *word = ssrc.0.to_be_bytes();
                }
            }
        }
        Some(rewritten)
    }
}

fn names_talkers(message: &Message) -> bool {
    matches!(
        message.kind,
        MessageType::Taken | MessageType::ReleaseMultiTalker
    )
}
