//! Holds the tables in `docs/redis.md` to the table of commands. `UPDATE_DOCS=1` rewrites them.

use std::{env, fs};

use itertools::Itertools;

use crate::cad::Disclosure;
use crate::data::commands::{COMMANDS, Class, Command, Family};
use crate::types::Replies;

fn names<'a>(commands: impl Iterator<Item = &'a Command>) -> String {
    commands.map(|command| format!("`{}`", command.name.to_uppercase())).join(" ")
}

fn heading(family: Family) -> String {
    format!("{family:?}").replace("SortedSets", "Sorted sets")
}

fn families() -> String {
    let groups = COMMANDS.iter().chunk_by(|command| command.family);
    let rows = groups
        .into_iter()
        .map(|(family, all)| format!("| {} | {} |\n", heading(family), names(all)));
    format!("| Kind | Commands |\n|---|---|\n{}", rows.collect::<String>())
}

fn classes() -> String {
    let row = |class: Class| {
        let cell = |&(_, replies): &(_, Replies)| match class.disclosure(replies) {
            Some(Disclosure::Nothing) => "from memory",
            Some(Disclosure::Examined) => "from memory, if all that it examined is durable",
            Some(Disclosure::Written) | None => "once durable",
        };
        let commands = names(COMMANDS.iter().filter(|command| command.class == class));
        format!("| {commands} | {} |\n", Replies::NAMES.iter().map(cell).join(" | "))
    };
    let settings = Replies::NAMES.iter().map(|(name, _)| format!("`{name}`")).join(" | ");
    let classes = COMMANDS.iter().map(|it| it.class).filter(|it| it.writes()).sorted().dedup();
    format!("| The reply to | {settings} |\n|---|---|---|---|\n{}", classes.map(row).join(""))
}

#[test]
fn the_docs_list_the_table_of_commands() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/redis.md");
    let found = fs::read_to_string(path).unwrap();
    let mut expected = found.clone();
    for (heading, table) in [("| Kind | Commands |", families()), ("| The reply to |", classes())] {
        let start = expected.find(heading).unwrap();
        let end = start + expected[start..].find("\n\n").unwrap() + 1;
        expected.replace_range(start..end, &table);
    }
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(path, &expected).unwrap();
    } else {
        assert!(
            found == expected,
            "docs/redis.md is out of date; run this test with UPDATE_DOCS=1"
        );
    }
}
