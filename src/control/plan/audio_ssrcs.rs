//! The SSRC that a controlling function gives each member for its voice (TS 24.380 6.3.4.4.2).

use foldhash::{HashMap, HashSet};

use super::random_ssrc;
use crate::{
    control::{
        Error,
        calls::{edit::LegEdit, record::LegRecord},
    },
    media::Name,
};

/// The audio SSRC of each leg in `edits`. `others` are the call's legs that stay as they are.
pub(super) fn allot<'a>(
    edits: &'a [LegEdit],
    others: impl Iterator<Item = (&'a Name, &'a LegRecord)>,
) -> Result<Vec<u32>, Error> {
    let kept = |edit: &LegEdit| {
        let earlier = edit.earlier.as_ref()?;
        if earlier.spec.audio_ssrc == edit.spec.audio_ssrc {
            earlier.audio_ssrc
        } else {
            None
        }
    };
    if let Some(all_kept) = edits.iter().map(kept).collect() {
        return Ok(all_kept);
    }

    let mut allotted = HashMap::default();
    let mut signalled = HashSet::default();
    let others = others.map(|(name, record)| (name, &record.spec, record.audio_ssrc));
    let staying = edits.iter().map(|it| (&it.name, &it.spec, kept(it)));
    for (name, spec, ssrc) in others.chain(staying) {
        match (spec.signalled_ssrc(), ssrc) {
            (Some(own), _) => _ = signalled.insert(own),
            (None, Some(ssrc)) => _ = allotted.insert(ssrc, name),
            (None, None) => {}
        }
    }
    let mut ssrcs = Vec::with_capacity(edits.len());
    for edit in edits {
        let ssrc = match kept(edit).or(edit.spec.signalled_ssrc()) {
            Some(ssrc) => ssrc,
            None => loop {
                let ssrc = random_ssrc();
                if !allotted.contains_key(&ssrc) && signalled.insert(ssrc) {
                    break ssrc;
                }
            },
        };
        if let Some(&holder) = allotted.get(&ssrc)
            && *holder != edit.name
        {
            let cause = format!("{ssrc} has been allotted to the leg {holder:?}");
            return Err(Error::invalid("audio_ssrc", cause).under(["legs", &edit.name]));
        }
        ssrcs.push(ssrc);
    }
    Ok(ssrcs)
}
