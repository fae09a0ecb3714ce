//! The tag and the words that follow it. Copies of a fixed size need no call to `memcpy`.

use super::{
    Error, PacketBuffer,
    cipher::{TAG_LEN, Tag},
};

pub(super) struct Trailer([Option<u32>; 3]);

impl Trailer {
    /// Refuses before anything is encrypted, so that an error leaves the buffer as it was.
    #[inline]
    pub(super) fn fitting(words: [Option<u32>; 3], buffer: &PacketBuffer) -> Result<Self, Error> {
        let len = TAG_LEN + 4 * words.iter().flatten().count();
        (len <= buffer.remaining_capacity())
            .then_some(Self(words))
            .ok_or(Error::NoRoom)
    }

    #[inline]
    pub(super) fn append(self, tag: &Tag, buffer: &mut PacketBuffer) -> Result<(), Error> {
        buffer
            .try_extend_from_slice(tag)
            .map_err(|_| Error::NoRoom)?;
        for word in self.0.into_iter().flatten() {
            buffer
                .try_extend_from_slice(&word.to_be_bytes())
                .map_err(|_| Error::NoRoom)?;
        }
        Ok(())
    }
}
