//! Answers the control plane's questions from this node's view of the cluster.

use super::store::Cluster;
use crate::control::Ownership;

impl Ownership for Cluster {
    fn node_name(&self) -> Option<&str> {
        Some(self.name())
    }

    fn has_call(&self, call: &str) -> bool {
        self.view().has_call(call)
    }

    fn own_call_count(&self) -> usize {
        self.view().call_count(self.name())
    }

    fn other_holder_of(&self, bearer: &str) -> Option<String> {
        let view = self.view();
        let holder = view.holder_of_bearer(bearer)?;
        (holder != self.name()).then(|| holder.to_owned())
    }

    fn is_standby(&self) -> bool {
        self.view().is_standby(self.name())
    }
}
