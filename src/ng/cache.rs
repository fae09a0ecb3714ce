//! The replies to recent requests, for a proxy that has missed one and asks again.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use zeroize::Zeroizing;

/// A proxy gives up after five tries, a second apart.
const LIFETIME: Duration = Duration::from_secs(30);
const MAX_REPLIES: usize = 100_000;
const MAX_BYTES: usize = 32 << 20;

/// What a repeat has in common with its request. Two proxies can make the same cookie.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RequestId {
    pub source: SocketAddr,
    pub cookie: Box<[u8]>,
}

/// The requests that are under way, and the replies of the last 30 s. The oldest go first.
#[derive(Default)]
pub(super) struct ReplyCache {
    running: HashSet<RequestId>,
    replies: HashMap<RequestId, Zeroizing<Vec<u8>>>,
    by_age: VecDeque<(Instant, RequestId)>,
    bytes: usize,
}

/// What is known of a request.
#[derive(Debug, PartialEq)]
pub(super) enum Seen<'a> {
    Never,
    Running,
    Answered(&'a [u8]),
}

impl ReplyCache {
    pub(super) fn look_up(&self, request: &RequestId) -> Seen<'_> {
        match self.replies.get(request) {
            Some(reply) => Seen::Answered(reply),
            None if self.running.contains(request) => Seen::Running,
            None => Seen::Never,
        }
    }

    pub(super) fn begin(&mut self, request: RequestId) {
        self.running.insert(request);
    }

    pub(super) fn finish(&mut self, request: RequestId, reply: Zeroizing<Vec<u8>>, now: Instant) {
        if !self.running.remove(&request) {
            return;
        }
        self.bytes += reply.len();
        self.replies.insert(request.clone(), reply);
        self.by_age.push_back((now, request));
        self.expire(now);
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some((answered_at, request)) = self.by_age.front()
            && (*answered_at + LIFETIME <= now
                || self.replies.len() > MAX_REPLIES
                || self.bytes > MAX_BYTES)
        {
            self.bytes -= self.replies.remove(request).map_or(0, |reply| reply.len());
            self.by_age.pop_front();
        }
    }

    pub(super) fn reply_count(&self) -> usize {
        self.replies.len()
    }

    pub(super) fn running_count(&self) -> usize {
        self.running.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(port: u16, cookie: usize) -> RequestId {
        RequestId {
            source: ([127, 0, 0, 1], port).into(),
            cookie: cookie.to_string().into_bytes().into(),
        }
    }

    fn answer(cache: &mut ReplyCache, request: RequestId, len: usize, now: Instant) {
        cache.begin(request.clone());
        cache.finish(request, vec![1; len].into(), now);
    }

    #[test]
    fn a_reply_is_kept_for_its_source_and_for_30_seconds() {
        let mut cache = ReplyCache::default();
        let start = Instant::now();
        cache.begin(request(1, 7));
        assert_eq!(cache.look_up(&request(1, 7)), Seen::Running);
        cache.finish(request(1, 7), vec![9].into(), start);
        assert_eq!(cache.look_up(&request(2, 7)), Seen::Never);
        cache.expire(start + LIFETIME - Duration::from_millis(1));
        assert_eq!(cache.look_up(&request(1, 7)), Seen::Answered(&[9]));
        cache.expire(start + LIFETIME);
        assert_eq!(cache.look_up(&request(1, 7)), Seen::Never);
        assert_eq!((cache.bytes, cache.running_count()), (0, 0));
    }

    #[test]
    fn the_oldest_replies_make_room() {
        for (len, room) in [(1, MAX_REPLIES), (MAX_BYTES / 16, 16)] {
            let mut cache = ReplyCache::default();
            let now = Instant::now();
            for cookie in 0..=room {
                answer(&mut cache, request(1, cookie), len, now);
            }
            assert_eq!(cache.reply_count(), room);
            assert_eq!(cache.look_up(&request(1, 0)), Seen::Never);
            assert_ne!(cache.look_up(&request(1, 1)), Seen::Never);
        }
    }
}
