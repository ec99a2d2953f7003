//! A view other than the default one, while it is being built.

use std::collections::HashMap;

use crate::tree::{Mark, NodeId, Nodes};

pub(crate) struct Showing {
    /// The root of the default view.
    pub files: NodeId,
    pub root: NodeId,
    /// Folders that were built afresh, in which packages are still to be looked for.
    pub unexplored: Vec<NodeId>,
    /// For folders of the default view, their counterparts in this one.
    twins: HashMap<NodeId, NodeId>,
}

impl Showing {
    pub fn new(files: NodeId, root: NodeId) -> Self {
        Self { files, root, unexplored: Vec::new(), twins: HashMap::from([(files, root)]) }
    }

    /// The counterpart of a folder of the default view, made on first need.
    pub fn twin(&mut self, nodes: &mut Nodes, folder: NodeId) -> NodeId {
        let lacking = nodes.ancestry(folder).take_while(|it| !self.twins.contains_key(it));
        for original in lacking.collect::<Vec<_>>().into_iter().rev() {
            let (twin, name) = (nodes.duplicate(original), nodes.name(original).to_vec());
            if let Some(parent) = nodes.parent(original) {
                nodes.attach(self.twins[&parent], &name, twin);
            }
            self.twins.insert(original, twin);
        }
        self.twins[&folder]
    }

    /// Reports that what `file` holds cannot be shown in `folder`.
    pub fn fault(nodes: &mut Nodes, folder: NodeId, file: NodeId, cause: &anyhow::Error) {
        nodes.error(folder, format!("{}: {cause:#}", nodes.location(file)));
        nodes.mark(folder, Mark::Incomplete);
    }

    /// Attaches a folder, unless it is empty. Its problems then pass to the root.
    pub fn add(nodes: &mut Nodes, parent: NodeId, name: &[u8], folder: NodeId) {
        if !nodes.children(folder).is_empty() {
            nodes.attach(parent, name, folder);
        } else if nodes.is(folder, Mark::Incomplete) {
            nodes.mark(parent, Mark::Incomplete);
        }
    }
}
