from jaxbilevel._methods.local_search import LocalSearch as BranchAndBound
