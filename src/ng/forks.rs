//! Tells from the tags of a command which side of a dialog it is about, and follows forks (RFC 3261 16.7).

use super::command::{Action, Command};
use crate::control::spec::{Dialog, Fork};

/// The oldest are forgotten.
const MAX_FORKS: usize = 32;

/// A side of a dialog, by its part in the first offer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Party {
    Offerer,
    Answerer,
}

/// What a `delete` does to a dialog.
#[derive(Debug, PartialEq)]
pub(super) enum Ending {
    /// The tags are not this dialog's.
    Nothing,
    /// Other forks may yet answer. `was_current` says that the leg has the SDP of the one that ended.
    Fork {
        was_current: bool,
    },
    Dialog,
}

/// The side whose SDP an offer or an answer brings. `None` if the tags are not this dialog's.
pub(super) fn author(dialog: &Dialog, command: &Command) -> Option<Party> {
    let is_offerer = |tag: &Option<String>| tag.as_ref() == Some(&dialog.offerer_tag);
    let is_fork = |tag: &Option<String>| with_tag(dialog, tag).is_some();
    let offerer_offers = if is_offerer(&command.from_tag) {
        true
    } else if is_offerer(&command.to_tag) || is_fork(&command.from_tag) {
        false
    } else if is_fork(&command.to_tag) {
        // The INVITE had no SDP, and another fork of it makes an offer too.
        true
    } else {
        return None;
    };
    Some(if offerer_offers == command.is_offer() {
        Party::Offerer
    } else {
        Party::Answerer
    })
}

/// Notes the tags and the branch of an offer or an answer whose SDP is from `author`.
pub(super) fn record(dialog: &mut Dialog, command: &Command, author: Party) {
    let (own_tag, other_tag) = if command.is_offer() {
        (&command.from_tag, &command.to_tag)
    } else {
        (&command.to_tag, &command.from_tag)
    };
    if author == Party::Answerer {
        let by_branch = with_branch(dialog, &command.branch);
        let awaited = by_branch.filter(|&found| dialog.forks[found].tag.is_none());
        let mut fork = match with_tag(dialog, own_tag).or(awaited) {
            Some(found) => dialog.forks.remove(found),
            // Further on, the branch may have been forked again.
            None => Fork {
                branch: by_branch.and(command.branch.clone()),
                ..Fork::default()
            },
        };
        fork.tag = own_tag.clone().or(fork.tag);
        fork.ended = false;
        if fork != Fork::default() {
            dialog.forks.push(fork);
        }
    } else if command.is_initial_offer() {
        match with_branch(dialog, &command.branch) {
            Some(found) => dialog.forks[found].ended = false,
            None if command.branch.is_some() => {
                let fork = Fork {
                    branch: command.branch.clone(),
                    ..Fork::default()
                };
                // Before those that have answered, so that the last of them stays last.
                let answered = dialog.forks.iter().position(|fork| fork.tag.is_some());
                let place = answered.unwrap_or(dialog.forks.len());
                dialog.forks.insert(place, fork);
            }
            None => {}
        }
    } else if command.is_offer() {
        dialog.offerer_tag = own_tag.clone().unwrap_or_default();
        if with_tag(dialog, other_tag).is_none() {
            dialog.forks.push(Fork {
                tag: other_tag.clone(),
                ..Fork::default()
            });
        }
    }
    let excess = dialog.forks.len().saturating_sub(MAX_FORKS);
    dialog.forks.drain(..excess);
}

/// Ends the fork that a `delete` names, or else the whole dialog.
pub(super) fn end(dialog: &mut Dialog, command: &Command) -> Ending {
    let is_offerer = |tag: &Option<String>| tag.as_ref() == Some(&dialog.offerer_tag);
    let (names_offerer, fork_tag) = if command.from_tag.is_none() || is_offerer(&command.from_tag) {
        (true, &command.to_tag)
    } else {
        (is_offerer(&command.to_tag), &command.from_tag)
    };
    let by_tag = with_tag(dialog, fork_tag);
    if !names_offerer && by_tag.is_none() {
        return Ending::Nothing;
    }
    let is_live = |fork: &Fork| !fork.ended;
    let Some(named) = by_tag.or_else(|| with_branch(dialog, &command.branch)) else {
        // A fork that never sent an SDP has failed. That is the end only if it was the only one.
        let live = || dialog.forks.iter().filter(|fork| is_live(fork));
        let has_others = live().count() > 1 || live().any(|fork| fork.tag.is_some());
        if fork_tag.is_some() && has_others {
            return Ending::Nothing;
        }
        return Ending::Dialog;
    };
    let is_current = named + 1 == dialog.forks.len() && dialog.forks[named].tag.is_some();
    let was_live = is_live(&dialog.forks[named]);
    dialog.forks[named].ended = true;
    let is_for_request = matches!(
        command.action,
        Action::Delete {
            is_for_request: true,
            ..
        }
    );
    // Only a BYE comes from the callee, or is a request with both tags. A caller also sends one to a
    // fork that has answered too late.
    let is_callees = *fork_tag == command.from_tag;
    let is_last_bye = by_tag.is_some() && (is_callees || (is_for_request && is_current));
    if (is_last_bye && was_live) || !dialog.forks.iter().any(is_live) {
        return Ending::Dialog;
    }
    Ending::Fork {
        was_current: is_current,
    }
}

fn with_tag(dialog: &Dialog, tag: &Option<String>) -> Option<usize> {
    let mut forks = dialog.forks.iter();
    forks.position(|fork| tag.is_some() && fork.tag == *tag)
}

fn with_branch(dialog: &Dialog, branch: &Option<String>) -> Option<usize> {
    let mut forks = dialog.forks.iter();
    forks.position(|fork| branch.is_some() && fork.branch == *branch)
}
