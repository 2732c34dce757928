//! One seeded run of clients, faults and churn, held to the [`Model`].

use std::collections::BTreeMap;
use std::time::Duration;

use super::model::{Model, Writes};
use super::world::{Weather, World};
use crate::cad::NodeId;
use crate::causal::{CausalRefusal, Context, Object, PARTITIONS, Standing, partition_of};
use crate::types::Key;

const KEYS: u32 = 12;
const STEPS: u64 = 2000;

#[derive(Debug, Default)]
pub struct Tally {
    pub writes: u64,
    pub reads_with_siblings: u64,
    pub restarts: u64,
    pub removals: u64,
    pub deaths: u64,
    pub pages: u64,
}

struct Trial<'a> {
    world: World,
    model: Model,
    keys: Vec<Key>,
    /// What clients have read, and may write back much later.
    reads: Vec<(u32, Context, Writes)>,
    /// By node and key: what that copy has shown, and what it has stopped showing.
    shown: BTreeMap<(NodeId, u32), (Writes, Writes)>,
    /// A node that is removed unheard takes the writes with it that only it had.
    may_lose: bool,
    tally: &'a mut Tally,
}

fn names() -> impl Iterator<Item = Key> {
    (0..).map(|number| Key::try_from(bytes::Bytes::from(format!("key-{number}"))).unwrap())
}

fn numbers(object: &Object) -> Writes {
    object
        .versions
        .values()
        .map(|it| str::from_utf8(&it.value[..8]).unwrap().parse().unwrap())
        .collect()
}

pub fn run(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let mut random = fastrand::Rng::with_seed(seed);
    let replicas = random.choice([1, 2, 3, 3, 3]).unwrap();
    let mut trial = Trial {
        world: World::new(seed, random.u64(1..=5), replicas),
        model: Model::default(),
        // In few partitions, so that their dots interleave.
        keys: names().filter(|key| partition_of(key) < 3).take(KEYS as usize).collect(),
        reads: Vec::new(),
        shown: BTreeMap::new(),
        may_lose: false,
        tally,
    };
    // Large values make a transfer take several pages.
    let padding = random.choice([0, 0, 300_000]).unwrap();
    let deadly = replicas == 3 && random.bool();
    for _ in 0..STEPS {
        trial.world.step();
        trial.act(padding)?;
        trial.disturb(deadly);
    }
    trial.settle()?;
    trial.tally.pages += trial.world.pages;
    trial.judge(trial.world.settings.replicas)
}

impl Trial<'_> {
    fn any_node(&mut self) -> NodeId {
        *self.world.random.choice(self.world.nodes.keys().collect::<Vec<_>>()).unwrap()
    }

    fn act(&mut self, padding: usize) -> Result<(), String> {
        let (id, key) = (self.any_node(), self.world.random.u32(..KEYS));
        match self.world.random.u32(..10) {
            _ if !self.world.nodes[&id].up => {}
            0..3 => {
                let mut object = self.read(id, key)?;
                if self.world.random.bool() {
                    let other = self.any_node();
                    object.merge(self.read(other, key)?);
                }
                let shown = self.check_siblings(&object)?;
                self.tally.reads_with_siblings += u64::from(shown.len() > 1);
                self.reads.push((key, object.context, shown));
            }
            3..5 if !self.reads.is_empty() => {
                let back = if self.world.random.u8(..10) == 0 {
                    self.reads.len()
                } else {
                    self.reads.len().min(4)
                };
                let read =
                    self.reads[self.reads.len() - 1 - self.world.random.usize(..back)].clone();
                self.write(id, read, padding)?;
            }
            5 if self.world.random.u8(..4) == 0 => {
                self.write(id, (key, Context::default(), Writes::new()), padding)?
            }
            _ => {}
        }
        Ok(())
    }

    fn check_siblings(&self, object: &Object) -> Result<Writes, String> {
        let shown = numbers(object);
        let false_sibling = self.model.past_of(&shown).intersection(&shown).next().copied();
        false_sibling
            .map_or(Ok(shown.clone()), |it| Err(format!("{it} is a false sibling in {shown:?}")))
    }

    fn read(&mut self, id: NodeId, key: u32) -> Result<Object, String> {
        let (object, _) = self.world.nodes[&id].keyspace.get(&self.keys[key as usize]);
        let (now, (before, gone)) = (numbers(&object), self.shown.entry((id, key)).or_default());
        if let Some(risen) = now.intersection(gone).next() {
            return Err(format!("{risen} has come back on node {id}"));
        }
        gone.extend(before.difference(&now));
        *before = now;
        Ok(object)
    }

    fn write(
        &mut self,
        id: NodeId,
        (key, seen, shown): (u32, Context, Writes),
        padding: usize,
    ) -> Result<(), String> {
        let padded = |text: String| [text.into_bytes(), vec![0; padding]].concat().into();
        let value =
            (self.world.random.u8(..3) > 0).then(|| padded(format!("{:08}", self.model.next())));
        match self.world.put(id, &self.keys[key as usize].clone(), value.clone(), &seen) {
            Ok(()) => self.model.record(key, value.is_some(), &shown),
            Err(CausalRefusal::NeverIssued) => return Err("a true context was refused".into()),
            Err(_) => return Ok(()),
        }
        self.tally.writes += 1;
        let left = numbers(&self.read(id, key)?);
        left.intersection(&shown)
            .next()
            .map_or(Ok(()), |it| Err(format!("{it} outlived its replacement")))
    }

    fn disturb(&mut self, deadly: bool) {
        // A copy that is given up starts afresh if it comes back.
        self.shown.retain(|&(id, key), _| {
            let standing =
                self.world.nodes.get(&id).map(|it| it.keyspace.standing(&self.keys[key as usize]));
            standing.is_some_and(|it| it != Standing::Stranger)
        });
        let members = self.world.members.members.clone();
        self.world
            .nodes
            .retain(|id, node| members.contains(id) || node.keyspace.census().partitions > 0);
        let (id, other) = (self.any_node(), self.any_node());
        let world = &mut self.world;
        let has_leavers = world.nodes.len() > members.len();
        // Unless losses are allowed, a removed node must be heard until it has handed over.
        let gentle = has_leavers && !deadly;
        match world.random.u32(..1000) {
            0..60 if members.contains(&id) => world.announce(id),
            60..66 if !gentle => {
                let random = &mut world.random;
                world.weather = Weather {
                    replication_loss: random.choice([0.0, 0.1, 1.0]).unwrap(),
                    loss: random.choice([0.0, 0.05, 0.5]).unwrap(),
                    duplication: random.choice([0.0, 0.1]).unwrap(),
                    jitter_steps: random.choice([0, 5, 100]).unwrap(),
                    ..Weather::default()
                };
            }
            66..72 if !gentle => {
                for &other in world.nodes.keys().filter(|_| world.random.bool()) {
                    world.weather.cuts.extend([(id, other), (other, id)]);
                }
            }
            72..76 if !gentle => world.weather.cuts.extend([(id, other)]),
            76..80 if !gentle => world.nodes.get_mut(&id).unwrap().up = false,
            80..110 => {
                world.restart(id);
                self.tally.restarts += 1;
            }
            110..113 if members.len() < 7 => world.add(),
            113..116 if members.len() > 1 && members.contains(&id) => self.remove(id, deadly),
            // The nodes then disagree on it, until all have restarted.
            116 if !deadly => world.settings.replicas = world.random.usize(1..=3),
            _ => {}
        }
    }

    fn remove(&mut self, id: NodeId, deadly: bool) {
        let world = &mut self.world;
        // A node may die only while each partition has two whole copies elsewhere.
        let is_safe = |partition| {
            let key = names().find(|key| partition_of(key) == partition).unwrap();
            let others = world.members.members.iter().filter(|&&other| other != id);
            let whole = others.map(|other| &world.nodes[other].keyspace).filter(|it| {
                it.standing(&key) == Standing::Holder && *it.members() == world.members
            });
            whole.count() > 1
        };
        if deadly && !(0..PARTITIONS).all(is_safe) {
            return;
        }
        if !deadly {
            world.weather =
                Weather { replication_loss: world.weather.replication_loss, ..Weather::default() };
            world.nodes.values_mut().for_each(|node| node.up = true);
            // It could find nobody, if all the members that it knew had gone.
            world.announce(id);
        } else if world.random.bool() {
            world.nodes.remove(&id);
            self.tally.deaths += 1;
        }
        world.remove(id);
        (self.may_lose, self.tally.removals) = (deadly, self.tally.removals + 1);
    }

    fn settle(&mut self) -> Result<(), String> {
        let world = &mut self.world;
        world.weather = Weather::default();
        let outdated =
            world.nodes.iter().filter(|it| !it.1.up || it.1.replicas != world.settings.replicas);
        Vec::from_iter(outdated.map(|it| *it.0)).into_iter().for_each(|id| world.restart(id));
        world.members.members.clone().into_iter().for_each(|id| world.announce(id));
        world.run(Duration::from_secs(3));
        let left = world.nodes.extract_if(.., |id, _| !world.members.members.contains(id));
        if left.filter(|it| it.1.keyspace.census().partitions > 0).count() > 0 && !self.may_lose {
            return Err("a removed node could not hand over".into());
        }
        // Long enough to seal, and then to give up on a transfer whose source has died.
        for _ in 0..6 {
            world.run(Duration::from_secs(5));
            if world.is_settled() {
                return Ok(());
            }
        }
        let censuses = Vec::from_iter(world.nodes.values().map(|node| node.keyspace.census()));
        Err(format!("it does not settle: {censuses:?}"))
    }

    fn judge(&mut self, replicas: usize) -> Result<(), String> {
        let (members, mut live_copies) = (self.world.members.members.clone(), 0);
        for key in 0..KEYS {
            let name = self.keys[key as usize].clone();
            let holders = members
                .iter()
                .filter(|id| self.world.nodes[id].keyspace.standing(&name) == Standing::Holder);
            let holders: Vec<_> = holders.copied().collect();
            let copies =
                holders.iter().map(|&id| self.read(id, key)).collect::<Result<Vec<_>, _>>()?;
            if copies.len() != replicas.min(members.len())
                || copies.iter().any(|it| *it != copies[0])
            {
                let shown: Vec<_> = copies.iter().map(|it| (numbers(it), &it.context)).collect();
                return Err(format!("key {key} has not converged on {holders:?}: {shown:?}"));
            }
            let (found, expected) = (self.check_siblings(&copies[0])?, self.model.survivors(key));
            if found != expected && !self.may_lose {
                return Err(format!("key {key} has {found:?}, and should have {expected:?}"));
            }
            if copies[0].context.counters.keys().any(|writer| !members.contains(&writer.node)) {
                return Err(format!("a retired node is still in the clock of key {key}"));
            }
            live_copies += if found.is_empty() { 0 } else { copies.len() };
        }
        let disks = self.world.nodes.values().map(|node| &node.keyspace.storage);
        let stored: usize = disks.flat_map(|disk| disk.objects.values()).map(BTreeMap::len).sum();
        (stored == live_copies)
            .then_some(())
            .ok_or(format!("{stored} objects are stored for {live_copies}"))
    }
}
