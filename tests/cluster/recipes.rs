//! Runs each script in docs/recipes.md, and expects the output that follows it there.

use ratchet_harness::{Cluster, Etcd, Shell};

const PAGE: &str = include_str!("../../docs/recipes.md");

/// Indexes differ from run to run, and so does the padding around them.
fn blur_indexes(text: &str) -> String {
    let is_index = |word: &str| ratchet_harness::Index::try_from(word.to_owned()).is_ok();
    let words = text.split_inclusive([' ', '"', '\n']).filter(|&word| word != " ");
    let words = words.map(|word| word.split_at(word.len() - 1));
    words.flat_map(|(word, end)| [if is_index(word) { "INDEX" } else { word }, end]).collect()
}

#[test]
fn every_recipe_prints_what_the_page_says() {
    let cluster = Cluster::of(3).start();
    let (etcd, mut shell) = (Etcd::start(&cluster.sandbox), Shell::new(&cluster));
    shell.variables.push(("ETCDCTL_ENDPOINTS", etcd.client.url("")));
    shell.run("etcdctl put /services/web 10.0.0.7:80; etcdctl put /services/db 10.0.0.8:5432");

    let recipes: Vec<_> = PAGE.split("```sh\n").skip(1).collect();
    assert_eq!(recipes.len(), 6);
    for recipe in recipes {
        let (script, rest) = recipe.split_once("```\n\n```text\n").expect(recipe);
        let (expected, _) = rest.split_once("```").unwrap();
        assert_eq!(blur_indexes(&shell.run(script)), blur_indexes(expected));
    }
}
