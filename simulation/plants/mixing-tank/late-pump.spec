# Behaviour A: the second pump starts only when the tank is half full.
S1.CNF IN=TRUE; S1.CNF IN=FALSE -> P1.REQ OUT=TRUE; D.REQ OUT=FALSE
S2.CNF IN=FALSE; S2.CNF IN=TRUE -> P2.REQ OUT=TRUE; M.REQ OUT=TRUE
