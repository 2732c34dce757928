//! `ratchet users`: edits a users file, and keeps its comments and layout.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, value};

use super::Error;
use super::commands::table;
use crate::gate::Credential;
use crate::gate::users_file::{self, Entry, Users};
use crate::support::text;

const SECRET_BYTES: usize = 24;

#[derive(Args)]
pub struct Flags {
    /// The file to read or change; `add` creates it if it is missing
    #[arg(long, global = true, env = "RATCHET_USERS_FILE", value_name = "FILE")]
    #[arg(default_value = "users.toml")]
    users_file: PathBuf,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add a user, and print its new secret; only a hash of that is kept
    #[command(
        after_help = "KEYS is a database (0 to 15, `causal`, or `*` for all), and perhaps a colon \
                            and a prefix:\n  --write 0:cart/ --read 0:catalog/ --write 3 --read '*'"
    )]
    Add(NewUser),
    /// Print a new secret for a user; the latest before it still works, until `revoke`
    Rotate { name: String },
    /// Keep only a user's newest secret
    Revoke { name: String },
    /// Remove a user
    Remove { name: String },
    /// Check the file, and show each user's rights
    List,
}

#[derive(Args)]
struct NewUser {
    name: String,

    /// Keys that it may read; repeat it for more
    #[arg(long, value_name = "KEYS")]
    read: Vec<String>,

    /// Keys that it may write, and read; repeat it for more
    #[arg(long, value_name = "KEYS")]
    write: Vec<String>,

    /// Channels that it may subscribe to: a prefix, or `*`
    #[arg(long, value_name = "PREFIX")]
    subscribe: Vec<String>,

    /// Channels that it may publish to, and subscribe to
    #[arg(long, value_name = "PREFIX")]
    channels: Vec<String>,

    /// It may change the members, the settings and the functions, and see every user's connections
    /// and slow requests
    #[arg(long)]
    admin: bool,

    /// It may take a backup, which holds every key
    #[arg(long)]
    backup: bool,

    /// What the replies to its Redis writes wait for: durable, safe or early [default: the node's]
    #[arg(long, value_name = "SETTING")]
    replies: Option<String>,
}

pub fn run(Flags { users_file: path, command }: Flags) -> Result<(), Error> {
    let secret = new_secret()?;
    let hash = Credential::new(secret.as_bytes()).to_string();
    match command {
        Command::List => return list(&path),
        Command::Add(user) => {
            edit(&path, |users| user.add_to(users, hash))?;
            let rights = if user.has_rights() { "" } else { ", with no rights; see --help" };
            let _ = writeln!(io::stderr(), "added {} to {path:?}{rights}", user.name);
        }
        Command::Rotate { name } => edit(&path, |users| keep_newest(users, &name, Some(hash)))?,
        Command::Revoke { name } => {
            edit(&path, |users| keep_newest(users, &name, None))?;
            let _ = writeln!(
                io::stderr(),
                "the newest secret of {name} still works; `ratchet users remove` ends that too"
            );
            return Ok(());
        }
        Command::Remove { name } => return edit(&path, |users| remove(users, &name)),
    }
    let _ = writeln!(io::stderr(), "the secret is printed only once, so keep it");
    writeln!(io::stdout(), "{secret}").map_err(|error| {
        format!("cannot print the secret: {error}; `ratchet users rotate` makes another").into()
    })
}

/// In hex, so that it can stand in a URL or a shell's command as it is.
fn new_secret() -> Result<String, Error> {
    let mut bytes = [0; SECRET_BYTES];
    aws_lc_rs::rand::fill(&mut bytes).or(Err("the system gives no random bytes"))?;
    Ok(hex::encode(bytes))
}

impl NewUser {
    fn lists(&self) -> [(&str, &Vec<String>); 4] {
        let Self { read, write, subscribe, channels, .. } = self;
        [("read", read), ("write", write), ("subscribe", subscribe), ("channels", channels)]
    }

    fn has_rights(&self) -> bool {
        self.admin || self.backup || self.lists().iter().any(|(_, list)| !list.is_empty())
    }

    fn add_to(&self, users: &mut dyn TableLike, hash: String) -> Result<(), String> {
        users_file::check_name(&self.name)?;
        if users.contains_key(&self.name) {
            let name = &self.name;
            return Err(format!(
                "it has {name} already; `ratchet users rotate {name}` makes a new secret"
            ));
        }
        if let Some(text) = self.lists().iter().flat_map(|it| it.1).find(|it| it.contains(',')) {
            return Err(format!(
                "{text:?} would be a single prefix; repeat the flag for each, or if the comma is \
                 part of the keys, put that prefix into the file by hand"
            ));
        }
        let mut user = Table::new();
        user["secrets"] = value(Array::from_iter([hash]));
        for (field, list) in self.lists().into_iter().filter(|(_, list)| !list.is_empty()) {
            user[field] = value(Array::from_iter(list));
        }
        for (field, _) in [("admin", self.admin), ("backup", self.backup)].iter().filter(|it| it.1)
        {
            user[field] = value(true);
        }
        if let Some(replies) = &self.replies {
            user["replies"] = value(replies);
        }
        users.insert(&self.name, Item::Table(user));
        Ok(())
    }
}

fn no_such_user(name: &str) -> String {
    format!("it has no user {name:?}")
}

/// Keeps the last of a user's secrets, and adds the `new` one after it.
fn keep_newest(users: &mut dyn TableLike, name: &str, new: Option<String>) -> Result<(), String> {
    let secrets = &mut users.get_mut(name).ok_or_else(|| no_such_user(name))?["secrets"];
    let newest = secrets.as_array().and_then(|all| all.iter().last()?.as_str()).map(String::from);
    *secrets = value(Array::from_iter(newest.into_iter().chain(new)));
    Ok(())
}

fn remove(users: &mut dyn TableLike, name: &str) -> Result<(), String> {
    users.remove(name).ok_or_else(|| no_such_user(name))?;
    match users.is_empty() {
        true => {
            Err("a node ignores a file with no user, and would keep this one; add another first"
                .into())
        }
        false => Ok(()),
    }
}

fn list(path: &Path) -> Result<(), Error> {
    Users::read(path)?;
    let entries = users_file::entries(&text::read_file(path, users_file::MAX_BYTES)?)?;
    let row = |(name, user): (String, Entry)| {
        let others = [(user.admin, "admin"), (user.backup, "backup")];
        let others = others.iter().filter(|it| it.0).map(|it| it.1.into()).collect();
        let replies = Vec::from_iter(user.replies);
        let lists = [user.read, user.write, user.subscribe, user.channels, others, replies];
        let cell = |list: Vec<String>| match list.is_empty() {
            true => "-".into(),
            false => list.join(" ").escape_debug().to_string(),
        };
        [name, user.secrets.len().to_string()].into_iter().chain(lists.map(cell)).collect()
    };
    let heading = ["NAME", "SECRETS", "READ", "WRITE", "SUBSCRIBE", "CHANNELS", "ALSO", "REPLIES"];
    let rows = entries.into_iter().map(row);
    let _ = write!(
        io::stdout(),
        "{}",
        table([heading.map(String::from).into()].into_iter().chain(rows))
    );
    Ok(())
}

/// Replaces the file in one step, and only by one that a node would accept.
fn edit(
    path: &Path,
    change: impl FnOnce(&mut dyn TableLike) -> Result<(), String>,
) -> Result<(), Error> {
    let attempt = || -> Result<(), Error> {
        // A link stays a link.
        let path = &path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = File::open(path.with_file_name("."))?;
        // Two commands at once would each write the file without the other's user.
        folder.lock()?;
        let before = match fs::metadata(path) {
            Ok(facts) if !facts.is_file() => return Err("it is not an ordinary file".into()),
            Ok(_) => text::read_file(path, users_file::MAX_BYTES)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            Err(error) => return Err(error.into()),
        };
        users_file::entries(&before)?;
        let mut document: DocumentMut = before.parse()?;
        let users = document.entry("users").or_insert_with(|| {
            let mut users = Table::new();
            users.set_implicit(true);
            Item::Table(users)
        });
        change(users.as_table_like_mut().ok_or("`users` is no table")?)?;
        let after = document.to_string();
        Users::parse(&after)?;
        if after.len() as u64 > users_file::MAX_BYTES {
            return Err(format!("it would be over {} bytes", users_file::MAX_BYTES).into());
        }
        replace(path, &after)?;
        Ok(folder.sync_all()?)
    };
    attempt().map_err(|cause| format!("cannot change {path:?}: {cause}").into())
}

/// A new file is for its owner alone. An old one keeps its owner and mode, so that a node can still read it.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let mut draft =
        tempfile::Builder::new().prefix(".ratchet-draft").tempfile_in(path.with_file_name("."))?;
    if let Ok(old) = fs::metadata(path) {
        fchown(&draft, Some(old.uid()), Some(old.gid()))?;
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}
