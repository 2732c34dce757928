//! The leader's record of who may be serving reads, and must therefore be waited for.
//!
//! A member leaves the set in one of two ways: it confirms that it has marked itself out, or the
//! removal timeout passes since its last grant.
//!
//! - **A new leader** does not know what its predecessors granted, so it counts every member in
//!   but the last leader that it followed. That one dropped its read lease to lead, and no later
//!   epoch can have granted any without first getting an entry into this node's log.
//! - **A newcomer** is counted in before its grant leaves, and the grant carries a floor: others
//!   may already have served state that the newcomer lacks.
//! - **A slow member** would stall every fresh read. Once it trails the commit by a mark-out
//!   timeout it is told to mark out, and it returns after keeping up for a removal timeout.

use std::collections::BTreeMap;

use super::message::{LeaseRequest, LeaseSession, Verdict};
use super::{Config, NodeId, Time};
use crate::types::{Index, Lease};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Standing {
    /// May still hold a lease of an earlier epoch.
    Presumed {
        remove_at: Time,
    },
    Holder {
        session: LeaseSession,
        floor: Index,
        remove_at: Time,
    },
    /// Gets no more grants, but may not know that yet.
    MarkingOut {
        session: LeaseSession,
        remove_at: Time,
    },
    Out,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Member {
    standing: Standing,
    persisted_index: Index,
    /// A committed index that the member has yet to persist, and by when it should have.
    target: Option<(Index, Time)>,
    barred_until: Time,
}

impl Member {
    fn new(standing: Standing) -> Self {
        Self { standing, persisted_index: Index::ZERO, target: None, barred_until: Time::ZERO }
    }

    fn check_pace(&mut self, now: Time, config: &Config, committed_index: Index) {
        if let Some((index, due_at)) = self.target {
            if now >= due_at {
                self.barred_until = self.barred_until.max(now + config.removal_timeout);
                self.revoke();
            }
            if self.persisted_index < index {
                return;
            }
        }
        let behind = self.persisted_index < committed_index;
        self.target = behind.then(|| (committed_index, now + config.mark_out_timeout));
    }

    fn revoke(&mut self) {
        if let Standing::Holder { session, remove_at, .. } = self.standing {
            self.standing = Standing::MarkingOut { session, remove_at };
        }
    }

    fn remove_if_due(&mut self, now: Time) {
        if let Standing::Presumed { remove_at }
        | Standing::Holder { remove_at, .. }
        | Standing::MarkingOut { remove_at, .. } = self.standing
            && now >= remove_at
        {
            self.standing = Standing::Out;
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ActiveSet {
    epoch: u64,
    followers: BTreeMap<NodeId, Member>,
}

impl ActiveSet {
    pub fn new(now: Time, config: &Config, epoch: u64) -> Self {
        let member = Member::new(Standing::Presumed { remove_at: now + config.removal_timeout });
        Self { epoch, followers: config.peers().map(|id| (id, member.clone())).collect() }
    }

    /// For members that are committed. A newcomer has had no lease yet.
    pub fn on_members(&mut self, config: &Config) {
        self.followers
            .retain(|&id, it| config.members.contains(id) || it.standing != Standing::Out);
        for id in config.peers() {
            self.followers.entry(id).or_insert(Member::new(Standing::Out));
        }
    }

    /// The member gets no more grants in this epoch. Returns whether it is out.
    pub fn dismiss(&mut self, id: NodeId) -> bool {
        let Some(member) = self.followers.get_mut(&id) else { return true };
        member.barred_until = Time::NEVER;
        member.revoke();
        member.standing == Standing::Out
    }

    /// Whether the member has lately been too slow for a lease, whether or not it had one.
    pub fn is_barred(&self, now: Time, id: NodeId) -> bool {
        self.followers.get(&id).is_some_and(|member| now < member.barred_until)
    }

    pub fn lease(&self, now: Time, config: &Config, id: NodeId) -> Lease {
        let grace = config.removal_timeout.saturating_sub(config.mark_out_timeout);
        match self.followers.get(&id).map_or(Standing::Out, |member| member.standing) {
            Standing::Holder { remove_at, .. } if now + grace < remove_at => Lease::Held,
            Standing::Out => Lease::Removed,
            _ => Lease::MarkedOut,
        }
    }

    /// The followers that were granted a lease in this epoch and have not been removed.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> + '_ {
        let granted = |standing| !matches!(standing, Standing::Presumed { .. } | Standing::Out);
        let holders = self.followers.iter().filter(move |(_, member)| granted(member.standing));
        holders.map(|(&id, _)| id)
    }

    pub fn persisted_index(&self, id: NodeId) -> Index {
        self.followers.get(&id).map_or(Index::ZERO, |member| member.persisted_index)
    }

    /// Durable means committed, and persisted by every follower that may be serving.
    pub fn durable_index(&self, committed_index: Index) -> Index {
        let active = self.followers.values().filter(|member| member.standing != Standing::Out);
        active.map(|member| member.persisted_index).fold(committed_index, Index::min)
    }

    /// The highest committed index that every follower with a live lease has persisted. Writers keep
    /// pace with these followers, and not with one that has fallen silent and awaits its removal.
    pub fn pace_index(&self, now: Time, config: &Config, committed_index: Index) -> Index {
        let live = self.followers.iter().filter(|it| self.lease(now, config, *it.0) == Lease::Held);
        live.map(|(_, member)| member.persisted_index).fold(committed_index, Index::min)
    }

    pub fn check(&mut self, now: Time, config: &Config, committed_index: Index) {
        for member in self.followers.values_mut() {
            member.check_pace(now, config, committed_index);
            member.remove_if_due(now);
        }
    }

    /// The member is known to hold no lease of an earlier epoch.
    pub fn clear_presumption(&mut self, id: NodeId) {
        if let Some(member) = self.followers.get_mut(&id)
            && let Standing::Presumed { .. } = member.standing
        {
            member.standing = Standing::Out;
        }
    }

    pub fn on_persisted(&mut self, id: NodeId, index: Index) {
        // An index of another epoch may name entries that this leader's log lacks.
        if let Some(member) = self.followers.get_mut(&id)
            && index.epoch == self.epoch
        {
            member.persisted_index = member.persisted_index.max(index);
        }
    }

    pub fn on_marked_out(&mut self, id: NodeId, marked_out: LeaseSession) {
        if let Some(member) = self.followers.get_mut(&id)
            && let Standing::Holder { session, .. } | Standing::MarkingOut { session, .. } =
                member.standing
            && session == marked_out
        {
            member.standing = Standing::Out;
        }
    }

    /// `floor` applies only if this request admits the member. A renewal repeats the floor of the
    /// admission, because a floor that kept rising would keep a busy follower from serving.
    pub fn on_request(
        &mut self,
        now: Time,
        config: &Config,
        id: NodeId,
        request: LeaseRequest,
        floor: Index,
    ) -> Verdict {
        let has_room = 1 + self.holders().count() < config.active_set_size;
        let Some(member) = self.followers.get_mut(&id) else { return Verdict::NotYet };
        let keeps_up = member.persisted_index.epoch == self.epoch && now >= member.barred_until;
        let floor = match member.standing {
            Standing::Out if has_room && keeps_up => floor,
            Standing::Out | Standing::Presumed { .. } => return Verdict::NotYet,
            Standing::Holder { session, floor, .. } if session == request.session => floor,
            // Of two sessions, the leader cannot tell which is the live one, so it ends the one
            // that it knows before it grants to the other.
            Standing::Holder { session, .. } | Standing::MarkingOut { session, .. } => {
                member.revoke();
                return Verdict::MarkOut(session);
            }
        };
        let remove_at = now + config.removal_timeout;
        member.standing = Standing::Holder { session: request.session, floor, remove_at };
        Verdict::Granted { request, floor }
    }
}
