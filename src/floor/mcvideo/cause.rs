//! The codes of the Reject Cause field, whose meaning depends on the message.

use crate::floor::mcpt::{RejectCause, causes};

causes! {
    /// The causes of Transmission Rejected (TS 24.581 9.2.6.2).
    RejectionCause {
        /// The call has as many transmissions as it may.
        LimitReached = 1, "limit_reached";
        /// The server has failed.
        InternalError = 2, "internal_error";
        /// Nobody else is in the call.
        OnlyParticipant = 3, "only_participant";
        /// The client must wait before it asks again.
        RetryAfter = 4, "retry_after";
        /// The client may only receive.
        ReceiveOnly = 5, "receive_only";
        /// The server lacks resources.
        NoResources = 6, "no_resources";
        /// Any other reason.
        Other = 255, "other";
    }
}

causes! {
    /// The causes of Transmission Revoked, and of the server's Transmission End Request (9.2.10.2).
    RevocationCause {
        /// Nobody else is left in the call.
        OnlyParticipant = 1, "only_participant";
        /// The transmission has reached its time limit.
        TooLong = 2, "too_long";
        /// The client sends media without permission.
        NoPermission = 3, "no_permission";
        /// A request of higher priority takes its place.
        Preempted = 4, "preempted";
        /// The client is to stop the stream.
        StopStream = 5, "stop_stream";
        /// The server lacks resources.
        NoResources = 6, "no_resources";
        /// The transmission is put back into the queue.
        Queued = 7, "queued";
        /// Nobody receives the transmission.
        NoReceiver = 8, "no_receiver";
        /// Any other reason.
        Other = 255, "other";
    }
}

causes! {
    /// The causes of a Receive Media Response that refuses (9.2.15.2).
    RefusalCause {
        /// The server has failed.
        InternalError = 2, "internal_error";
        /// The client must wait before it asks again.
        RetryAfter = 4, "retry_after";
        /// The client may only send.
        SendOnly = 5, "send_only";
        /// The server lacks resources.
        NoResources = 6, "no_resources";
        /// The client receives as many streams as it may.
        TooManyStreams = 7, "too_many_streams";
        /// Any other reason.
        Other = 255, "other";
    }
}
