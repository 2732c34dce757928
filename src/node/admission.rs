//! Holds a writer back until the [throttle](super::throttle) and the replica's window let it go.

use super::Node;
use super::answer::Failure;
use super::deadline::RequestDeadline;
use super::throttle::Place;
use crate::cad::{SizeClass, Wait};

impl Node {
    /// The next writer of the same size class waits until the returned place is dropped.
    pub(super) async fn await_admission(
        &self,
        weight: usize,
        operations: usize,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Place<'_>, Failure> {
        let class = SizeClass::of(weight);
        let mut place = deadline.bound(self.throttle.reach_front(class)).await?;
        self.await_room(class, deadline).await?;
        self.throttle.charge(&mut place, weight, operations);
        Ok(place)
    }

    pub(super) async fn await_room(
        &self,
        class: SizeClass,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(), Failure> {
        while let Some(waking) = self.replica.update(|replica, now| {
            (!replica.has_room(now, class)).then(|| deadline.wait(replica, now, Wait::Room))
        }) {
            waking.ok_or(Failure::Unavailable)?.await;
        }
        Ok(())
    }
}
