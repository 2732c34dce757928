//! The one thread that runs the keyspace. It syncs once for all the jobs that were waiting, and only
//! then lets their outcomes go.

use std::sync::Arc;

use tokio::sync::{Notify, Semaphore, mpsc, oneshot};

use super::Failure;
use crate::causal::Keyspace;
use crate::store::CausalStore;
use crate::support::exit::halt;

const MAX_WEIGHT: usize = 64 << 20;
const LEAST_WEIGHT: usize = 4 << 10;
const JOBS_AT_ONCE: usize = 64;

type Outcome = Box<dyn FnOnce() + Send>;
type Job = Box<dyn FnOnce(&mut Keyspace<CausalStore>) -> Outcome + Send>;

pub struct Worker {
    jobs: mpsc::Sender<Job>,
    room: Arc<Semaphore>,
    /// Rung whenever anything was written.
    pub changed: Arc<Notify>,
}

impl Worker {
    pub fn start(mut keyspace: Keyspace<CausalStore>) -> Self {
        let (jobs, mut queue) = mpsc::channel::<Job>(MAX_WEIGHT / LEAST_WEIGHT);
        let worker =
            Self { jobs, room: Semaphore::new(MAX_WEIGHT).into(), changed: Arc::default() };
        let changed = worker.changed.clone();
        let work = move || {
            let mut group = Vec::new();
            while queue.blocking_recv_many(&mut group, JOBS_AT_ONCE) > 0 {
                let outcomes: Vec<_> = group.drain(..).map(|job| job(&mut keyspace)).collect();
                if keyspace.storage.sync() {
                    changed.notify_one();
                }
                outcomes.into_iter().for_each(|deliver| deliver());
            }
        };
        std::thread::Builder::new().name("causal".into()).spawn(work).unwrap_or_else(|it| halt(it));
        worker
    }

    /// `weight` is the memory that the job holds. It may run even if nobody waits for it.
    pub async fn run<T: Send + 'static>(
        &self,
        weight: usize,
        job: impl FnOnce(&mut Keyspace<CausalStore>) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        // The largest must be able to get in beside a stream of small ones.
        let place = self
            .room
            .clone()
            .try_acquire_many_owned(weight.clamp(LEAST_WEIGHT, MAX_WEIGHT / 4) as u32);
        let (place, (done, outcome)) = (place.or(Err(Failure::Overloaded))?, oneshot::channel());
        let job: Job = Box::new(move |keyspace| {
            let outcome = (!done.is_closed()).then(|| job(keyspace));
            Box::new(move || drop((outcome.map(|it| done.send(it)), place)))
        });
        self.jobs.try_send(job).or(Err(Failure::Overloaded))?;
        outcome.await.or(Err(Failure::Unknown))
    }
}
