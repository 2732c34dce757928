//! Takes out of a reply what two correct servers may differ in: order, chance and the time.

use ratchet_harness::RedisTree;

/// Fields of `XINFO` that tell the time, or how Redis lays a stream out.
const MASKED_FIELDS: [&str; 4] = [" idle", " seen-time", " radix-tree-keys", " radix-tree-nodes"];

/// `queued` are the commands whose replies are in that of `EXEC`.
pub fn compare(
    command: &[String],
    queued: &[Vec<String>],
    theirs: RedisTree,
    ours: RedisTree,
) -> Result<(), String> {
    if command[0] == "EXEC" && theirs.head == ours.head && !theirs.items.is_empty() {
        let mut each = queued.iter().zip(theirs.items).zip(ours.items);
        return each.try_for_each(|((command, theirs), ours)| compare(command, &[], theirs, ours));
    }
    let [text, our_text] = [&theirs, &ours]
        .map(|reply| reply.to_string().replace("xxxxxxxxxx", "X").replace("yyyyyyyyyy", "Y"));
    match agree(&command[0], theirs, ours) {
        true => Ok(()),
        false => Err(format!(
            "for: {:.300}\nnot: {text:.2000}\nbut: {our_text:.2000}",
            command.join(" ")
        )),
    }
}

fn agree(command: &str, mut theirs: RedisTree, mut ours: RedisTree) -> bool {
    normalize(command, &mut theirs);
    normalize(command, &mut ours);
    // A deadline that was given as a duration moves with the clock.
    let is_timed = ["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"].contains(&command);
    let time = |reply: &RedisTree| number(reply).filter(|&it| is_timed && it > 1000);
    theirs == ours
        || time(&theirs).zip(time(&ours)).is_some_and(|(one, other)| one.abs_diff(other) < 20_000)
}

fn number(reply: &RedisTree) -> Option<i64> {
    reply.head.strip_prefix(':')?.parse().ok()
}

fn normalize(command: &str, reply: &mut RedisTree) {
    match (command, &mut reply.items[..]) {
        ("KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SPOP" | "SUNION" | "SINTER" | "SDIFF", all) => {
            all.sort()
        }
        ("HGETALL", all) => all.as_chunks_mut::<2>().0.sort(),
        ("SCAN" | "SSCAN", [_, page]) => page.items.sort(),
        ("HSCAN" | "ZSCAN", [_, page]) => page.items.as_chunks_mut::<2>().0.sort(),
        ("RANDOMKEY" | "HRANDFIELD" | "SRANDMEMBER" | "ZRANDMEMBER" | "MEMORY", _) => {
            keep_only_shape(reply)
        }
        ("XPENDING", entries) if entries.iter().all(|it| it.items.len() == 4) => {
            entries.iter_mut().for_each(|entry| keep_only_shape(&mut entry.items[2]));
        }
        ("XINFO", _) => mask_fields(reply),
        _ => {}
    }
}

fn keep_only_shape(reply: &mut RedisTree) {
    if reply.head.starts_with(['$', ':', ',']) && reply.head != "$-1" {
        reply.head.truncate(1);
    }
    reply.items.iter_mut().for_each(keep_only_shape);
}

fn mask_fields(reply: &mut RedisTree) {
    let mut is_masked = false;
    for item in &mut reply.items {
        let is_date = number(item).is_some_and(|it| it > 1 << 40);
        if is_masked || is_date {
            keep_only_shape(item)
        } else {
            mask_fields(item)
        }
        is_masked = MASKED_FIELDS.iter().any(|field| item.head.ends_with(field));
    }
}
