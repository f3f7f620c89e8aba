/* The suspects of one shard, in a heap with the weakest first. More than there is room for are a flood, of which only
 * the highest `flood_room` are kept. */

/* Puts `suspect` in the place of the weakest. */
INLINE void replace_weakest(Suspect *heap, size_t count, Suspect suspect) {
    size_t place = 0;
    for (size_t child = 1; child < count; place = child, child = 2 * place + 1) {
        child += child + 1 < count && heap[child + 1].height < heap[child].height;
        if (heap[child].height >= suspect.height) break;
        heap[place] = heap[child];
    }
    heap[place] = suspect;
}

TARGET static void keep_suspect(const Screening *job, Lookout *out, Suspect suspect) {
    Suspect *heap = job->suspects;
    if (!out->is_flooded && out->count < job->room) {
        size_t place = out->count++;
        for (; place && heap[(place - 1) / 2].height > suspect.height; place = (place - 1) / 2)
            heap[place] = heap[(place - 1) / 2];
        heap[place] = suspect;
        return;
    }
    for (out->is_flooded = 1; out->count > job->flood_room; out->count--)
        replace_weakest(heap, out->count - 1, heap[out->count - 1]);
    if (suspect.height > heap[0].height) replace_weakest(heap, out->count, suspect);
}
