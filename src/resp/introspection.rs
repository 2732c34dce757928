//! COMMAND, which describes the table of commands.

use bytes::Bytes;

use crate::data::Reply;
use crate::data::commands::arguments::lowercase;
use crate::data::commands::{COMMANDS, Class, Command, Family};

type Outcome = Result<Reply, Reply>;

pub fn command(arguments: &[Bytes]) -> Outcome {
    let all = |show: fn(&Command) -> Reply| Ok(Reply::Array(COMMANDS.iter().map(show).collect()));
    let Some((subcommand, names)) = arguments.split_first() else { return all(describe) };
    match (&*lowercase(subcommand), names) {
        ("count", []) => Ok(Reply::count(COMMANDS.len())),
        ("list", []) => all(|command| Reply::bulk(command.name)),
        ("info", []) => all(describe),
        ("info", _) => {
            let known = names.iter().take(COMMANDS.len()).map(|name| Command::named(name));
            Ok(Reply::Array(known.map(|it| it.map_or(Reply::Null, describe)).collect()))
        }
        ("getkeys", [name, arguments @ ..]) => keys(name, arguments),
        ("help", []) => {
            let forms =
                ["COUNT", "GETKEYS <command> [<argument> ...]", "INFO [<name> ...]", "LIST"];
            Ok(Reply::help("COMMAND", &forms))
        }
        // Refused `DOCS`, redis-cli falls back on its own help.
        _ => Err(Reply::unknown_subcommand(subcommand, "COMMAND")),
    }
}

fn keys(name: &[u8], arguments: &[Bytes]) -> Outcome {
    let command =
        Command::named(name).ok_or_else(|| Reply::error("ERR Invalid command specified"))?;
    let keys: Vec<_> = command.keys_in(arguments).cloned().collect();
    let fault = match () {
        () if command.keys[0] == 0 && command.movable_keys.is_none() => {
            "The command has no key arguments"
        }
        () if command.check_arity(arguments).is_err() => {
            "Invalid number of arguments specified for command"
        }
        () if keys.is_empty() && command.family != Family::Scripts => {
            "Invalid arguments specified for command"
        }
        () => return Ok(Reply::bulks(keys)),
    };
    Err(Reply::error(format_args!("ERR {fault}")))
}

fn describe(command: &Command) -> Reply {
    let flag = Reply::status(match command.class {
        Class::Open => "no_auth",
        class if class.writes() => "write",
        _ => "readonly",
    });
    let flags = [flag].into_iter().chain(command.can_block().then_some(Reply::status("blocking")));
    let flags = flags.chain(command.movable_keys.map(|_| Reply::status("movablekeys")));
    let head = [Reply::bulk(command.name), Reply::Integer(command.arity), Reply::array(flags)];
    // Categories, tips, specifications of keys, and subcommands.
    let none = std::iter::repeat_n(Reply::Array(Vec::new()), 4);
    Reply::Array(head.into_iter().chain(command.keys.map(Reply::Integer)).chain(none).collect())
}
