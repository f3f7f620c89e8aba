/* Every loop, for the instruction set of the file that includes this one. Each part uses those before it. */
#include "inverse_fft.h"

#include "correlate.h"
#include "screen.h"

#include "refine.h"

#include "confirm.h"
#include "reconstruct.h"
#include "scout_columns.h"
#include "suspects.h"

#include "followers.h"

#include "leaders.h"
