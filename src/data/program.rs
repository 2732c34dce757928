//! The things that a node can be asked to run. A follower sends one to the leader as it is.

use serde::{Deserialize, Serialize};

use super::catalog::Location;
use super::elements::{self, Cursor};
use super::{Miss, Outcome, Pipeline, Replied, Run, Transaction, View, Watched};
use crate::cad::{Address, Disclosure, Stored};
use crate::types::{Database, Key};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Program {
    /// Reads one key, for HTTP.
    Get(Database, Key),
    Transaction(Transaction),
    Pipeline(Pipeline),
    /// Notes how some keys are, for `WATCH`.
    Watch(Database, Vec<Key>),
    /// Finds the space of a database.
    Locate(Database),
    /// Looks at some records. As a write, that deletes those that are overdue.
    Examine(Vec<Address>),
    /// Reads a page of a collection, for HTTP.
    Elements {
        database: Database,
        key: Key,
        cursor: Option<Cursor>,
        limit: usize,
    },
}

/// Each variant answers the [`Program`] in the same place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Output {
    Got(Option<Stored>),
    Transacted(Outcome),
    Replied(Replied),
    Watching(Vec<Watched>),
    Located(Location),
    Examined,
    Elements(Option<elements::Page>),
}

impl Run for Program {
    type Output = Output;

    fn run(&self, view: &mut View) -> Result<Output, Miss> {
        match self {
            Self::Get(database, key) => {
                view.select(*database);
                view.only_reads = true;
                view.get(key).map(Output::Got)
            }
            Self::Transaction(transaction) => transaction.run(view).map(Output::Transacted),
            Self::Pipeline(pipeline) => pipeline.run(view).map(Output::Replied),
            Self::Watch(database, keys) => {
                view.select(*database);
                Watched::observe(view, keys).map(Output::Watching)
            }
            Self::Locate(database) => view.locate(*database).map(Output::Located),
            Self::Examine(addresses) => {
                view.disclose(Disclosure::Examined);
                view.probe(addresses).map(|()| Output::Examined)
            }
            Self::Elements { database, key, cursor, limit } => {
                view.select(*database);
                elements::read_page(view, key, cursor.as_ref(), *limit).map(Output::Elements)
            }
        }
    }

    fn weight(&self) -> usize {
        match self {
            Self::Transaction(transaction) => transaction.weight(),
            Self::Pipeline(pipeline) => pipeline.weight(),
            _ => 0,
        }
    }

    fn has_scripts(&self) -> bool {
        matches!(self, Self::Pipeline(pipeline) if pipeline.has_scripts())
    }

    fn may_write(&self) -> bool {
        !matches!(self, Self::Pipeline(pipeline) if !pipeline.may_write())
    }

    fn writes(&self) -> usize {
        match self {
            Self::Transaction(transaction) => transaction.writes(),
            Self::Pipeline(pipeline) => pipeline.writes(),
            _ => 0,
        }
    }
}
